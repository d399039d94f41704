const assert = require('node:assert/strict')
const { test } = require('node:test')
const { Balancer, excess, aboveAverage } = require('../../dist/traffic/master')
const { REPORT_DELAY } = require('../../.compiled/protocol')
const { freePort, oneConnection } = require('../support/client')
const { launch, until } = require('../support/launch')
const { fc, holds } = require('../support/property')

test('shedding leaves nobody below the mean, and nobody far above it', () =>
  holds(fc.array(fc.nat(500), { minLength: 1, maxLength: 16 }), (counts) => {
    const mean = counts.reduce((sum, count) => sum + count) / counts.length
    for (const [index, shed] of excess(counts).entries()) {
      if (shed > 0) assert.equal(counts[index] - shed, Math.ceil(mean))
      else assert.ok(counts[index] <= Math.max(mean + 2, mean * 1.1))
    }
  }))

test('whoever holds the fewest lasting connections goes on accepting, and whoever is far above the mean pauses', () =>
  holds(fc.array(fc.nat(500), { minLength: 1, maxLength: 16 }), (counts) => {
    const mean = counts.reduce((sum, count) => sum + count) / counts.length
    for (const [index, isOver] of aboveAverage(counts).entries()) {
      if (counts[index] <= mean) assert.equal(isOver, 0)
      if (counts[index] > mean * 1.05) assert.ok(isOver > 0)
    }
  }))

test('a burst is judged only when every worker has reported it, and each gets one order', (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] })
  t.mock.method(globalThis, 'setImmediate', (action) => action())
  const ordersFor = (counts) => {
    const balancer = new Balancer('shed', excess)
    const sent = []
    const workers = counts.map((_, index) => ({
      process: { connected: true, send: ({ count }) => sent.push([index, count]) },
    }))
    for (const worker of workers) balancer.add(worker)
    for (const worker of workers) balancer.note(worker, 0)
    t.mock.timers.tick(REPORT_DELAY)
    for (const [index, worker] of workers.entries()) {
      balancer.note(worker, counts[index])
      t.mock.timers.tick(REPORT_DELAY / counts.length)
    }
    t.mock.timers.tick(REPORT_DELAY)
    return sent
  }
  assert.deepEqual(ordersFor([31, 33]), [])
  assert.deepEqual(ordersFor([44, 20]), [[0, 12]])
  assert.deepEqual(ordersFor([12, 30, 10, 12]), [[1, 14]])
})

/** Opens 32 connections to the first worker, and only then lets the second listen. `useAll` sends a request on each. */
async function unevenCluster(t, source, data) {
  const app = launch(t, source, { data: { ...data, port: await freePort() } })
  await app.listening()
  const agents = Array.from({ length: 32 }, () => oneConnection(t))
  const useAll = () => Promise.all(agents.map((agent) => app.get('/', { agent })))
  await useAll()
  app.open('second')
  return { app, useAll }
}

test('with balance: false, a worker that holds every connection sheds none', async (t) => {
  const source = ({ throng, web, gate }, { balance, port }) =>
    throng({ count: 2, balance, worker: async (id) => web((id > 1 && (await gate('second'))) || port) })
  const start = async (balance) => {
    const { app, useAll } = await unevenCluster(t, source, { balance })
    await app.listening(2)
    return async () => (await useAll()).filter(({ headers }) => headers.connection === 'close').length
  }
  const [off, on] = [await start(false), await start(true)]
  // The balanced cluster, started later, shows how long that takes.
  let shed = 0
  await until(async () => {
    assert.equal(await off(), 0)
    shed += await on()
    return shed >= 10
  })
})

test('after keepConnections(), a worker sheds none, though it had reported its connections', async (t) => {
  const source = ({ throng, web, gate, say }, { port }) =>
    throng({
      count: 2,
      async worker(id, _disconnect, self) {
        web((id > 1 && (await gate('second'))) || port)
        process.on('internalMessage', ({ type, count }) => {
          if (id > 1 || type !== 'shed' || count === 0) return
          self.keepConnections()
          say('kept')
        })
      },
    })
  const { app, useAll } = await unevenCluster(t, source)
  await app.line('kept')
  // Each report of the other worker's has the master repeat its order.
  await until(async () => (await app.get('/', { agent: oneConnection(t) })).json.id === 2)
  await app.line('kept', 2)
  assert.deepEqual(
    (await useAll()).filter(({ headers }) => headers.connection === 'close'),
    [],
  )
})

test('once its shed connections have closed, a worker no longer listens for finished responses', async (t) => {
  const source = ({ throng, web, gate }, { port }) =>
    throng(2, async (id) => {
      const { hasSubscribers } = require('node:diagnostics_channel')
      const server = require('node:http').createServer((_request, response) => {
        response.end(JSON.stringify({ id, isWatched: hasSubscribers('http.server.response.finish') }))
      })
      web((id > 1 && (await gate('second'))) || port, server)
    })
  const { useAll } = await unevenCluster(t, source)
  await until(async () => (await useAll()).some(({ headers }) => headers.connection === 'close'))
  await until(async () => {
    const ofFirst = (await useAll()).filter(({ json }) => json.id === 1)
    return ofFirst.length > 0 && ofFirst.every(({ json }) => !json.isWatched)
  })
})
