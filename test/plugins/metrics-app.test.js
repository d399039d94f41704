const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const { test } = require('node:test')
const { Totals } = require('../../dist/plugins/metrics/totals')
const { freePort, request } = require('../support/client')
const { launch, unless, until } = require('../support/launch')
const { fc, holds } = require('../support/property')

const counting = ({ throng, web }, { port, poll }) =>
  throng({
    count: 2,
    plugins: [
      require('thronged/metrics').metrics({ port, poll, app: true }),
      require('thronged/reload').reload({ settle: 0 }),
    ],
    worker() {
      const { Counter, Gauge, Histogram, Summary } = require('prom-client')
      const orders = new Counter({ name: 'orders_total', help: 'Orders.\nAll \\ of them.', labelNames: ['shop'] })
      const size = new Histogram({ name: 'order_bytes', help: 'Sizes.', buckets: [1, 10] })
      const wait = new Summary({ name: 'wait_seconds', help: 'Waits.' })
      new Gauge({ name: 'pool_connections', help: 'Open.' }).set(3)
      web().on('request', ({ url }) => {
        if (url === '/many') for (let shop = 0; shop < 100_000; shop++) orders.inc({ shop })
        orders.inc({ shop: 'a"\n}' })
        size.observe(5)
        wait.observe(1)
      })
    },
  })

async function start(t, poll = 50) {
  const port = await freePort()
  const app = launch(t, counting, { data: { port, poll } })
  await app.listening(2)
  const scrape = async () => (await request({ port, path: '/metrics' })).text
  const order = (count) => Promise.all(Array.from({ length: count }, () => app.get()))
  return { app, scrape, order, shows: (line) => until(async () => (await scrape()).includes(`\n${line}\n`)) }
}

const ORDERS = 'orders_total{shop="a\\"\\n}"}'

test("the app's metrics are summed over workers, and outlive a crash and a hang", async (t) => {
  const { app, scrape, order, shows } = await start(t)
  await order(10)
  await shows(`${ORDERS} 10`)
  await shows('pool_connections 6')
  for (const { pid } of await app.listening(2)) process.kill(pid, 'SIGKILL')
  await app.listening(4)
  await order(5)
  for (const line of [
    `${ORDERS} 15`,
    'order_bytes_bucket{le="+Inf"} 15',
    'order_bytes_sum 75',
    'wait_seconds_count 15',
    'pool_connections 6',
  ])
    await shows(line)
  app.get('/spin').catch(() => {})
  await app.line('spinning')
  const input = await scrape()
  assert.ok(input.includes(`${ORDERS} 15`))
  if (!unless('needs promtool', 'promtool', '--version')) execFileSync('promtool', ['check', 'metrics'], { input })
})

test('a retired worker reports what it has counted since its last poll', async (t) => {
  const { app, order, shows } = await start(t, '1h')
  await order(7)
  app.signal('SIGUSR2')
  await shows(`${ORDERS} 7`)
})

test('ten times too many series are cut at the limit, with one warning', async (t) => {
  const { app, scrape } = await start(t, 500)
  await app.get('/many')
  await app.line('more than 10000 series')
  const lines = await until(async () => {
    const own = (await scrape()).split('\n').filter((line) => /^(?!#|thronged_)./.test(line))
    return own.length > 9000 && own
  })
  assert.ok(lines.length <= 10_000)
  assert.equal(app.matching('thronged:').length, 1)
})

test('a counter never falls, whatever its workers report', () =>
  holds(fc.array(fc.tuple(fc.nat(3), fc.option(fc.nat(100)))), (steps) => {
    const totals = new Totals(assert.fail)
    let before = 0
    for (const [worker, value] of steps) {
      if (value === null) totals.forget(worker)
      else
        totals.note(worker, [{ name: 'a', help: '', type: 'counter', groups: [[{ labels: {}, value: `${value}` }]] }])
      const total = Number(/^a (.*)/m.exec(totals.text())?.[1] ?? 0)
      assert.ok(total >= before)
      before = total
    }
  }))
