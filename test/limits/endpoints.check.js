// The ports of health and metrics, which the master serves itself.
const assert = require('node:assert/strict')
const { readdirSync } = require('node:fs')
const net = require('node:net')
const { test } = require('node:test')
const { HOST, connect, freePort, request } = require('../support/client')
const { until } = require('../support/launch')
const { launchCapped, skip } = require('./capped')

const main = ({ throng, web, say }, ports) =>
  throng({
    count: 1,
    plugins: [
      require('thronged/health').health({ port: ports.health, host: '127.0.0.1' }),
      require('thronged/metrics').metrics({ port: ports.metrics, app: true }),
    ],
    master() {
      const { prototype } = require('prom-client').Registry
      const { metrics } = prototype
      prototype.metrics = function () {
        say('rendering')
        return metrics.call(this)
      }
    },
    worker() {
      const orders = new (require('prom-client').Counter)({ name: 'orders_total', help: 'All.', labelNames: ['shop'] })
      for (let shop = 0; shop < 9000; shop++) orders.inc({ shop })
      web()
    },
  })

async function start(t) {
  const ports = { health: await freePort(), metrics: await freePort() }
  const app = await launchCapped(t, main, { data: ports, descriptors: 1024 })
  const scrape = () => request({ port: ports.metrics, path: '/metrics', timeout: 10_000 })
  await until(async () => (await scrape()).text.includes('{shop="8999"}'))
  const sockets = []
  t.after(() => sockets.map((socket) => socket.destroy()))
  return Object.assign(app, {
    ports,
    /** A connection that sends `text`, and reads nothing. */
    send: (port, text) =>
      new Promise((resolve) => {
        const socket = net.connect(port, HOST, () => socket.write(text, () => resolve(socket)))
        sockets.push(socket.on('error', () => resolve(socket)))
      }),
    async assertServes() {
      assert.equal((await request({ port: ports.health, path: '/live', timeout: 10_000 })).status, 200)
      assert.equal((await scrape()).status, 200)
    },
  })
}

const get = (path) => `GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`

test('with ten times 128 idle connections on each port, probes pass and a worker is replaced', { skip }, async (t) => {
  const app = await start(t)
  const descriptors = () => readdirSync(`/proc/${app.pid}/fd`).length
  const before = descriptors()
  await app.tenTimes(async () => {
    for (const port of Object.values(app.ports))
      await Promise.all(Array.from({ length: 128 }, (_, at) => app.send(port, at % 2 ? '' : 'GET /li')))
    await app.assertServes()
  })
  assert.ok(descriptors() <= before + 2 * 128)
  app.kill(app.workers[0])
  await app.listening(2)
  assert.doesNotMatch(app.stderr, /EMFILE/)
})

test('500 pipelined scrapes all get one rendering', { skip }, async (t) => {
  const app = await start(t)
  const renderings = () => app.matching('rendering').length
  // A scrape's line may come after its answer, but not after the next worker's.
  app.kill(app.workers[0], 'SIGTERM')
  await app.listening(2)
  const before = renderings()
  const socket = await app.send(app.ports.metrics, `${get('/metrics').repeat(499)}GET /metrics HTTP/1.0\r\n\r\n`)
  assert.equal((await request({ port: app.ports.health, path: '/live' })).status, 200)
  let bytes = 0
  for await (const chunk of socket) bytes += chunk.length
  assert.ok(bytes > 500 * 9000 * 'orders_total{shop="1"} 1'.length, `${bytes}`)
  assert.equal(await app.stop(), 0)
  assert.equal(renderings(), before + 1)
})

test('ten times 1024 pipelined requests close their connection, and no other', { skip }, async (t) => {
  const app = await start(t)
  await app.tenTimes(async () => {
    const bystander = await connect(app.ports.metrics)
    for (const [port, path] of [
      [app.ports.health, '/live'],
      [app.ports.metrics, '/metrics'],
    ]) {
      const socket = await connect(port)
      socket.write(get(path).repeat(10_240))
      assert.ok((await socket.ended).split('HTTP/1.1 200').length < 10_240)
    }
    bystander.write('GET /metrics HTTP/1.0\r\n\r\n')
    assert.match(await bystander.ended, /^HTTP\/1.1 200/)
  })
})

test('ten times 128 scrapers that never read leave the master its memory', { skip }, async (t) => {
  const app = await start(t)
  await app.tenTimes(async () => {
    await Promise.all(Array.from({ length: 128 }, () => app.send(app.ports.metrics, get('/metrics').repeat(40))))
    await app.assertServes()
  })
})
