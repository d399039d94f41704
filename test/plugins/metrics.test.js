const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const { test } = require('node:test')
const { freePort, request } = require('../support/client')
const { launch, until } = require('../support/launch')
const { load } = require('../support/load')
const { needs } = require('../support/needs')

const measured = ({ throng, web, say, handler }, { adaptor, h2, ...options }) => {
  const adaptors = {
    printing: (pid, { type, subtype, data }) => console.log(`${type}/${subtype}`, JSON.stringify({ pid, data })),
    throwing: () => JSON.parse('{'),
    rejecting: () => Promise.reject(new Error('no network')),
    stuck: () => new Promise(() => {}),
    slow: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20),
  }
  const metrics = require('thronged/metrics').metrics({ adaptor: adaptors[adaptor] ?? adaptor, ...options })
  throng({
    count: 1,
    plugins: [metrics, require('thronged/guard').guard({ replace: false })],
    worker(id, _disconnect, self) {
      if (process.env.BREAK && id === 1) throw new Error('at boot')
      self.onStop(() => options.console && console.log('last words'))
      const routes = {
        '/throw'() {
          setTimeout(() => JSON.parse('{'), 5)
        },
        '/die'(_request, response) {
          response.end(() => setImmediate(() => process.exit(3)))
        },
        '/talk'(_request, response) {
          const circle = { big: 10n ** 20n }
          circle.self = circle
          console.log('text', 1, circle, new Map([['a', 1]]))
          console.warn('careful')
          console.error(new RangeError('bad'))
          response.end()
        },
        '/flood'(_request, response) {
          for (let line = 0; line < 1500; line++) console.log('x'.repeat(60_000))
          response.end(say('flooded'))
        },
      }
      const route = (request, response) => {
        const { url } = request
        if (url.startsWith('/mounted')) request.url = '/'
        return (routes[url] ?? handler)(request, response)
      }
      web(undefined, require(h2 ? 'node:http2' : 'node:http').createServer(route))
    },
  })
}

async function start(t, data, options) {
  const app = launch(t, measured, { data, ...options })
  const [{ pid }] = await app.listening()
  return Object.assign(app, { workerPid: pid })
}

test("messages have utensil's shapes", async (t) => {
  const app = await start(t, { adaptor: 'printing', poll: 50, console: true }, { env: { BREAK: '1' } })
  const before = Date.now()
  await app.get('/mounted?a=1')
  await app.get('/throw')
  await app.get('/talk')
  const data = async (kind, nth) => (await app.json(kind, nth)).data

  assert.deepEqual(Object.keys(await data('metrics/memory', 3)), Object.keys(process.memoryUsage()))
  const { start: began, elapsed, ...rest } = await data('metrics/request')
  assert.deepEqual(rest, { status: 200, url: '/mounted?a=1' })
  assert.ok(began >= before - 2 && elapsed > 0 && began + elapsed <= Date.now() + 2)
  assert.equal((await app.json('metrics/request')).pid, app.workerPid)
  assert.equal((await data('metrics/request', 2)).status, 500)

  const atBoot = await data('error/application')
  assert.deepEqual([atBoot.err, Object.keys(atBoot)], ['Error: at boot', ['err', 'stack']])
  const inRequest = await data('error/request')
  assert.deepEqual(Object.keys(inRequest).sort(), ['elapsed', 'err', 'stack', 'start'])
  assert.match(inRequest.stack, /^SyntaxError.*\n\s+at /s)

  assert.deepEqual(await data('console/log'), [
    'text',
    1,
    { big: `1${'0'.repeat(20)}`, self: '[Circular]' },
    [['a', 1]],
  ])
  assert.deepEqual(await data('console/warn'), ['careful'])
  assert.equal((await data('console/error'))[0].message, 'bad')
  assert.equal(await app.stop(), 0)
  assert.deepEqual(await data('console/log', 2), ['last words'])
  assert.deepEqual([app.matching('error/application').length, app.matching(/^careful/)], [1, []])
})

for (const h2 of [false, true]) {
  test(`every ${h2 ? 'HTTP/2 ' : ''}request arrives once, up to the stop`, async (t) => {
    const files = { 'adaptor.mjs': "export default (pid, { subtype }) => console.log('got', subtype)" }
    const app = await start(t, { adaptor: './adaptor.mjs', h2 }, { files })
    const clients = load(t, app.port, { h2 })
    await clients.more(1000)
    await clients.stop()
    assert.equal(await app.stop(), 0)
    assert.equal(app.matching('got request').length, clients.answered)
  })
}

test('the last records of a worker that dies arrive, and the console is left alone by default', async (t) => {
  const app = await start(t, { adaptor: 'printing' })
  await app.get('/talk')
  await app.get('/die')
  await app.line('"url":"/die"')
  await app.line(/^careful$/)
  assert.deepEqual(app.matching(/^console/), [])
})

for (const adaptor of ['throwing', 'rejecting', 'stuck', 'slow']) {
  test(`a ${adaptor} adaptor harms nothing, and what is dropped is counted`, async (t) => {
    const app = await start(t, { adaptor, console: true })
    await app.get('/flood')
    await app.line(/metrics has dropped [1-9]\d* records/)
    process.kill(app.workerPid, 'SIGKILL')
    await app.listening(2)
    assert.equal((await app.get()).status, 200)
    assert.equal(await app.stop(), 0)
    assert.equal(app.matching('the metrics adaptor failed').length > 0, /ing$/.test(adaptor))
  })
}

async function scraped(t) {
  const port = await freePort()
  const app = await start(t, { port, poll: 50 })
  const scrape = async () => (await request({ port, path: '/metrics' })).text
  const shows = (line) => until(async () => (await scrape()).includes(`\nthronged_${line}`))
  return { app, port, scrape, shows }
}

test('Prometheus counters survive a worker, and a hung one delays no scrape', async (t) => {
  const { app, scrape, shows } = await scraped(t)
  await Promise.all([app.get('/private-path'), app.get('/throw'), app.get()])
  await shows('request_duration_seconds_count 3\n')
  const cut = assert.rejects(app.get('/spin'))
  await app.line('spinning')
  await shows('workers{state="ready"} 1\n')
  process.kill(app.workerPid, 'SIGKILL')
  await cut
  await shows('restarts_total{cause="crash"} 1\n')
  await app.get()
  await shows('requests_total{status="200"} 3\n')
  await shows('requests_total{status="500"} 1\n')
  for (const gauge of ['resident_memory_bytes', 'heap_used_bytes', 'event_loop_delay_seconds'])
    await shows(`${gauge}{slot="0"} `)
  assert.doesNotMatch(await scrape(), /private-path/)
})

test('by default the metrics are not served on every interface', { skip: needs('ipv6') }, async (t) => {
  const { port, shows } = await scraped(t)
  await shows('workers{')
  await assert.rejects(request({ port, host: '::1', path: '/metrics' }), { code: 'ECONNREFUSED' })
})

test('promtool accepts the output', { skip: needs('promtool') }, async (t) => {
  const { app, scrape, shows } = await scraped(t)
  await app.get()
  await shows('requests_total{')
  assert.equal(String(execFileSync('promtool', ['check', 'metrics'], { input: await scrape() })), '')
})

test('a host with no port gets a warning', async (t) => {
  const app = launch(t, ({ throng }) =>
    throng({
      count: 1,
      worker() {},
      plugins: [require('thronged/metrics').metrics({ adaptor() {}, host: '0.0.0.0' })],
    }),
  )
  await app.line('metrics host does nothing without a port')
})
