// What docs/frameworks.md says to write in a worker file.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch } = require('../support/launch')

const from = (name) => `require(${JSON.stringify(require.resolve(name))})`
const INDEX = "require('thronged')({ count: 1, worker: './server.js' })"

test('log4js prints in a worker only with disableClustering', async (t) => {
  for (const disableClustering of [false, true]) {
    const server = `${from('log4js')}.configure({
        disableClustering: ${disableClustering},
        appenders: { out: { type: 'stdout' } },
        categories: { default: { appenders: ['out'], level: 'info' } },
      }).getLogger().info('a line')
      console.log('logged')`
    const app = launch(t, INDEX, { files: { 'server.js': server } })
    await app.line('logged')
    assert.deepEqual([await app.stop(), app.matching('a line').length], [0, Number(disableClustering)])
  }
})

test("Fastify's onClose hooks run after the last request, through getSelf()", async (t) => {
  const server = `const app = ${from('fastify')}()
    const self = require('thronged').getSelf()
    self?.onStop(() => app.close())
    app.addHook('onClose', async () => console.log('closed'))
    app.get('/', async () => {
      console.log('held')
      await require('node:events').once(self.signal, 'abort')
      console.log('answered')
      return 'done'
    })
    app.listen({ port: 0, host: '127.0.0.1' }, () => console.log('listening', JSON.stringify(app.server.address())))`
  const app = launch(t, INDEX, { files: { 'server.js': server } })
  await app.listening()
  const reply = app.get()
  await app.line('held')
  assert.deepEqual([await app.stop(), (await reply).text], [0, 'done'])
  assert.deepEqual(app.lines.slice(-2), ['answered', 'closed'])
})
