// How often a worker counts its connections, and which orders it follows between two counts.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { WorkerBalance } = require('../../.compiled/traffic/worker/balance')

/** A balance beside `count` event streams, on a clock that the test moves. */
function beside(t, count) {
  t.mock.timers.enable({ apis: ['setTimeout'] })
  t.mock.method(globalThis, 'setImmediate', (action) => action())
  const streams = Array.from({ length: count }, () => ({}))
  const connections = {
    keptAlive: t.mock.fn(() => streams),
    lasting: t.mock.fn(() => []),
    lastResponses: { watchHeads() {}, shed: t.mock.fn() },
  }
  const balance = new WorkerBalance(connections, {})
  balance.addServer({ keepAliveTimeout: 5000 })
  /** A short connection comes every 10 ms. */
  const serveFor = (time) => {
    for (let passed = 0; passed < time; passed += 10) {
      balance.connectionsChanged()
      t.mock.timers.tick(10)
    }
  }
  return { connections, serveFor }
}

for (const count of [10, 1000, 10_000, 100_000]) {
  test(`counting visits at most 25,000 connections a second, beside ${count} event streams`, (t) => {
    const { connections, serveFor } = beside(t, count)
    const counts = () => connections.keptAlive.mock.callCount() + connections.lasting.mock.callCount()
    serveFor(200)
    const before = counts()
    serveFor(20_000)
    const visits = ((counts() - before) * count) / 20
    assert.ok(visits > 0 && visits <= 25_000, String(visits))
  })
}

test('an order to shed that is repeated before the next count is followed once', (t) => {
  const { connections, serveFor } = beside(t, 10_000)
  const order = (count) => process.emit('internalMessage', { cmd: 'NODE_THRONGED', type: 'shed', count })
  serveFor(200)
  for (const count of [5000, 4900, 0, 4800, 4700]) order(count)
  serveFor(1000)
  order(100)
  assert.deepEqual(
    connections.lastResponses.shed.mock.calls.map((call) => call.arguments[0]),
    [5000, 0, 4800, 100],
  )
})
