const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { Totals } = require('../../dist/plugins/metrics/totals')
const { freePort, request } = require('../support/client')
const { ROOT, folder, launch, run, until } = require('../support/launch')
const { needs } = require('../support/needs')
const { fc, holds } = require('../support/property')

const counting = ({ throng, web }, { port, poll, client }) =>
  throng({
    count: 2,
    plugins: [
      require('thronged/metrics').metrics({ port, poll, app: true }),
      require('thronged/reload').reload({ settle: 0 }),
    ],
    worker() {
      const { Counter, Gauge, Histogram, Summary } = require(client)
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

async function start(t, poll = 50, client = 'prom-client') {
  const port = await freePort()
  const app = launch(t, counting, { data: { port, poll, client } })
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
  assert.ok((await scrape()).includes(`${ORDERS} 15`))
})

test("promtool accepts the app's metrics, summed over live and dead workers", {
  skip: needs('promtool'),
}, async (t) => {
  const { app, scrape, order, shows } = await start(t)
  await order(10)
  await shows(`${ORDERS} 10`)
  for (const { pid } of await app.listening(2)) process.kill(pid, 'SIGKILL')
  await app.listening(4)
  await order(5)
  await shows(`${ORDERS} 15`)
  assert.equal(String(execFileSync('promtool', ['check', 'metrics'], { input: await scrape() })), '')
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

test('metrics of @prometheus-io/client are served too', async (t) => {
  const { app, order, shows } = await start(t, 50, '@prometheus-io/client')
  await order(3)
  for (const line of [`${ORDERS} 3`, 'order_bytes_sum 15', 'wait_seconds_count 3', 'pool_connections 6'])
    await shows(line)
  assert.equal(app.stderr, '')
})

test('@prometheus-io/client alone is enough, and metrics outside its default registry get a warning', async (t) => {
  const port = await freePort()
  const dir = folder(t, {
    'index.js': `require('./dist')({
      count: 1,
      plugins: [require('./dist/plugins/metrics').metrics({ port: ${port}, poll: 50, app: true })],
      worker: () => require(${JSON.stringify(join(ROOT, 'test/support/kit'))}).web(),
    })`,
  })
  // A copy, from which prom-client cannot be found.
  fs.cpSync(join(ROOT, 'dist'), join(dir, 'dist'), { recursive: true })
  for (const name of ['@prometheus-io', 'signal-exit', 'ms'])
    fs.symlinkSync(join(ROOT, 'node_modules', name), join(dir, 'node_modules', name))
  const app = run(t, [process.execPath, 'index.js'], { dir, env: { NODE_PATH: '', LAUNCHER: join(dir, 'dist') } })
  await app.listening()
  await app.get()
  await app.line('metrics app has found no metrics so far')
  await until(async () => (await request({ port, path: '/metrics' })).text.includes('requests_total{status="200"} 1'))
})

test("series that no live worker reports give way to live ones, oldest first, with a histogram's buckets together", () => {
  const totals = new Totals(assert.fail)
  const report = (name, owner, count) => {
    const group = (_, at) => [
      { metricName: `${name}_bucket`, labels: { owner, at, le: '+Inf' }, value: '1' },
      { metricName: `${name}_sum`, labels: { owner, at }, value: '1' },
      { metricName: `${name}_count`, labels: { owner, at }, value: '1' },
    ]
    return { name, help: '', type: 'histogram', groups: Array.from({ length: count }, group) }
  }
  const linesOf = (owner) => totals.text().split(`owner="${owner}"`).length - 1
  for (let worker = 1; worker <= 6; worker++) {
    totals.note(worker, [report(`release${worker % 3}`, worker, 1000), report('shared', 'all', 1)])
    totals.forget(worker - 1)
    assert.equal(linesOf(worker), 3000)
  }
  assert.deepEqual([1, 2, 3, 4, 5].map(linesOf), [0, 0, 996, 3000, 3000])
  assert.match(totals.text(), /^shared_count.* 6$/m)
  // The same holds for series that a live worker has removed.
  totals.note(6, [report('other', 'new', 3333)])
  assert.equal(linesOf('new'), 9999)
})
