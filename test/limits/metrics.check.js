const assert = require('node:assert/strict')
const { test } = require('node:test')
const { freePort, request } = require('../support/client')
const { until } = require('../support/launch')
const { launchCapped, skip } = require('./capped')

/** A request for `/name` has the worker do `floods[name]`. The adaptor tells of each record, unless it `hangs`. */
const main = ({ throng, web, say }, { hangs, quiet }) => {
  const nested = (depth) => (depth === 0 ? 'bottom' : { in: nested(depth - 1) })
  const repeat = async (count, ...args) => {
    for (let call = 0; call < count; call++) {
      console.log(...args)
      if (call % 50 === 0) await new Promise(setImmediate)
    }
  }
  const floods = {
    text: () => repeat(1100, 'x'.repeat(60_000)),
    words: () => repeat(300_000, 'a'),
    objects: () => repeat(300, Array(8000).fill({})),
    long: () => console.log('x'.repeat(64 * 2 ** 20)),
    wide: () => console.log(Buffer.alloc(64 * 2 ** 20)),
    deep: () => console.log(nested(200)),
    error: () => Promise.reject(new Error('x'.repeat(2 ** 20))),
  }
  let calls = 0
  const adaptor = (_pid, { type, data }) => {
    if (!quiet && type !== 'metrics')
      say(
        'record',
        JSON.stringify([JSON.stringify(data).length, JSON.stringify(data).match(/\[cut]|\[too deep]/)?.[0]]),
      )
    if (!hangs) return
    calls++
    return new Promise(() => {})
  }
  throng({
    count: 1,
    grace: Infinity,
    plugins: [require('thronged/metrics').metrics({ adaptor, console: true })],
    master: (cluster) => cluster.onStop(() => say('calls', calls)),
    worker(_id, disconnect, self) {
      process.on('uncaughtException', () => {})
      process.on('SIGUSR2', async () => {
        self.onStop(async () => {
          for (let turn = 1; turn <= 10; turn++) await floods.words().then(() => say('flooded'))
          await new Promise(() => setInterval(() => {}, 1000))
        })
        disconnect()
      })
      const server = require('node:http').createServer((request, response) => {
        const flooding = floods[request.url.slice(1)]()
        if (request.url === '/error') response.end()
        else Promise.resolve(flooding).then(() => response.end())
      })
      web(undefined, server)
    },
  })
}

for (const kind of ['text', 'words', 'objects']) {
  test(`ten times 16 MB of ${kind} for a master that reads nothing are dropped in the worker`, { skip }, async (t) => {
    const app = await launchCapped(t, main, { data: { quiet: true } })
    app.signal('SIGSTOP')
    await app.tenTimes(() => app.get(`/${kind}`))
    app.signal('SIGCONT')
    await app.line(/metrics has dropped \d+ records/)
    assert.equal(await app.stop(), 0, app.stderr)
  })

  test(`ten times 16 MB of ${kind} for an adaptor that hangs are dropped in the master`, { skip }, async (t) => {
    const app = await launchCapped(t, main, { data: { quiet: true, hangs: true } })
    await app.tenTimes(() => app.get(`/${kind}`))
    await app.line(/metrics has dropped \d+ records/)
    assert.equal(await app.stop(), 0, app.stderr)
    assert.ok((await app.json('calls')) <= 1000)
  })
}

test('a stopping worker, which holds no record back, drops them too', { skip }, async (t) => {
  const app = await launchCapped(t, main, { data: { quiet: true } })
  app.signal('SIGSTOP')
  process.kill(app.workers[0].pid, 'SIGUSR2')
  await app.tenTimes((turn) => app.line('flooded', turn + 1))
  app.signal('SIGCONT')
  await app.line(/metrics has dropped \d+ records/)
})

for (const [kind, most, note] of [
  ['long', 66_000, '[cut]'],
  ['wide', 66_000, '[cut]'],
  ['deep', 200, '[too deep]'],
  ['error', 16_500, null],
]) {
  test(`a record that is far too ${kind === 'error' ? 'long an error' : kind} is cut`, { skip }, async (t) => {
    const app = await launchCapped(t, main, { data: {} })
    await app.tenTimes(async (turn) => {
      await app.get(`/${kind}`)
      const [length, mark] = await app.json('record', turn + 1)
      assert.ok(length < most, `${length}`)
      assert.equal(mark, note)
    })
  })
}

test("of ten times 10,000 series, from ten workers in turn, the master keeps the live worker's", {
  skip,
}, async (t) => {
  const port = await freePort()
  const app = await launchCapped(
    t,
    ({ throng, web }, port) =>
      throng({
        count: 1,
        respawn: { delay: 0 },
        plugins: [require('thronged/metrics').metrics({ port, app: true })],
        worker(id, disconnect) {
          const orders = new (require('prom-client').Counter)({
            name: 'orders_total',
            help: 'All.',
            labelNames: ['shop'],
          })
          for (let shop = 0; shop < 10_000; shop++) orders.inc({ shop: `${id}-${shop}` })
          process.on('SIGUSR2', disconnect)
          web()
        },
      }),
    { data: port },
  )
  await app.tenTimes(async (turn) => {
    app.kill((await app.listening(turn + 1))[turn], 'SIGUSR2')
    await app.listening(turn + 2)
    const scrape = async () => (await request({ port, path: '/metrics' })).text
    await until(async () => (await scrape()).includes(`{shop="${turn + 2}-9999"}`))
    assert.equal((await scrape()).match(/^orders_total/gm).length, 10_000)
  })
})
