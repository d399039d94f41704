// For each plugin: the options that it is given, what the app does for it, and what shows that it works.
const assert = require('node:assert/strict')
const { request } = require('../support/client')
const { isRunning, until } = require('../support/launch')

const pidsOf = async (app, count, options) => {
  const pids = new Set()
  for (let sent = 0; sent < count; sent++) pids.add((await app.get('/', options)).json.pid)
  return pids
}

module.exports = {
  'reload, with a check': {
    plugin: ['reload', { check: '/version', timeout: '8s', settle: 0, signals: [] }],
    async works(app) {
      app.write('version', '2')
      app.order('reload')
      await app.line('reloaded')
      assert.equal(app.matching('checked').length, 2)
    },
  },
  watch: {
    plugin: ['watch', { paths: 'version' }],
    async works(app) {
      app.write('version', '2')
      await app.line('listens', 4)
    },
  },
  recycle: {
    plugin: ['recycle', { requests: 5 }],
    async works(app) {
      await pidsOf(app, 30)
      await app.line('listens', 3)
    },
  },
  health: {
    plugin: ['health', { port: 'SIDE', host: '127.0.0.1' }],
    works: (app) => until(async () => (await request({ port: app.sidePort, path: '/ready' })).status === 200),
  },
  metrics: {
    plugin: ['metrics', { port: 'SIDE' }],
    async works(app) {
      await app.get()
      const scrape = () => request({ port: app.sidePort, path: '/metrics' })
      await until(async () => (await scrape()).text.includes('thronged_requests_total{status="200"} 1'))
    },
  },
  'guard, in a request': {
    plugin: ['guard'],
    works: async (app) => assert.equal((await app.get('/throw', { timeout: 20_000 })).status, 500),
  },
  'guard, outside any request': {
    plugin: ['guard'],
    async works(app) {
      const reply = app.get('/held')
      await app.line('held')
      app.order('reject')
      await app.line('stopping')
      app.order('release')
      assert.equal((await reply).status, 200)
    },
  },
  messaging: { plugin: ['messaging'], works: (app) => app.line('the master says 42', 2) },
  'messaging, with direct streams': {
    plugin: ['messaging'],
    peers: true,
    works: (app) => app.line('a peer says hello', 2),
  },
  'sticky, by address': {
    plugin: ['sticky'],
    works: async (app) => assert.equal((await pidsOf(app, 10, { timeout: 20_000 })).size, 1),
  },
  'sticky, by header': {
    plugin: ['sticky', { by: { header: 'x-client' } }],
    works: async (app) =>
      assert.equal((await pidsOf(app, 10, { headers: { 'x-client': 'a' }, timeout: 20_000 })).size, 1),
  },
  identity: { plugin: ['identity', { name: 'demo' }], works: (app) => app.line('titled demo: worker', 2) },
  reap: {
    plugin: ['reap'],
    async works(app) {
      const { helper } = (await app.get('/crash-with-helper')).json
      assert.ok(helper)
      await until(() => !isRunning(helper))
    },
  },
  control: {
    plugin: ['control'],
    async works(app) {
      const status = await app.ctl('status', '--json')
      assert.deepEqual(
        JSON.parse(status).workers.map(({ state }) => state),
        ['ready', 'ready'],
      )
      assert.match(await app.ctl('scale', '1'), /scaled to 1 worker/)
    },
  },
}
