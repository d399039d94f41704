// What the client of a failed request sees: never half a body that looks whole, and never a wait with no end.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const http2 = require('node:http2')
const { describe, test } = require('node:test')
const { HOST, connect } = require('../support/client')
const { launch } = require('../support/launch')

const guarded = ({ throng, web, handler, sleep, say, gate, hurryTimers }, { h2, hurry, ...options }) =>
  throng({
    count: 1,
    plugins: [require('thronged/guard').guard({ replace: false })],
    worker() {
      const fail = () => {
        throw new Error('a bug')
      }
      const pool = []
      const routes = {
        '/begun': (_request, response) => response.write('half', () => gate('fail').then(fail)),
        '/begun-sync': (_request, response) => fail(response.write('half')),
        '/gone': (_request, response) => say('waiting') ?? response.on('close', fail),
        '/async': () => sleep(1).then(fail),
        '/stray': (_request, response) => {
          void Promise.reject(new Error('not awaited'))
          setTimeout(() => response.end('fine'), 20)
        },
        '/listen': (_request, response) => {
          process.once('unhandledRejection', () => say('the app heard it'))
          return routes['/stray'](_request, response)
        },
        '/domain': (_request, response) => {
          const domain = require('node:domain').create()
          domain.on('error', () => response.writeHead(503).end('own page')).run(() => setImmediate(fail))
        },
        '/domain-sync': (_request, response) => {
          const domain = require('node:domain').create()
          domain.on('error', () => response.writeHead(503).end('own page')).run(fail)
        },
        '/pooled': () => say('pooled', pool.push(fail)),
        '/answer-then-pump': (_request, response) => setImmediate(pool.shift(), response.end()),
        '/pump': () => setImmediate(pool.shift()),
        '/exit-code': (_request, response) => response.end(String(process.exitCode)),
      }
      const route = (request, response) => (routes[request.url] ?? handler)(request, response)
      web(undefined, require(h2 ? 'node:http2' : 'node:http').createServer(route))
      if (hurry) hurryTimers()
    },
    ...options,
  })

async function start(t, data = {}, env = {}) {
  const app = launch(t, guarded, { data, env })
  await app.listening()
  return app
}

describe('guard', { concurrency: 3 }, () => {
  test('an HTTP/2 response that has begun is reset with an error, and its session goes on', async (t) => {
    const app = await start(t, { h2: true })
    app.open('fail')
    const session = http2.connect(`http://${HOST}:${app.port}`).on('error', () => {})
    t.after(() => session.destroy())
    for (const path of ['/begun', '/begun-sync']) {
      await assert.rejects(session.request({ ':path': path }).toArray(), /NGHTTP2_INTERNAL_ERROR/)
    }
    const abandoned = session.request({ ':path': '/gone' })
    await app.line('waiting')
    abandoned.close(http2.constants.NGHTTP2_CANCEL)
    await app.line('GET /gone failed')
    const [headers] = await once(session.request({ ':path': '/' }), 'response')
    assert.equal(headers[':status'], 200)
    assert.equal(app.matching('thronged:').length, 3)
  })

  test('a response that would end with its connection, as for HTTP/1.0, is reset', async (t) => {
    const app = await start(t)
    const socket = await connect(app.port)
    socket.write('GET /begun HTTP/1.0\r\n\r\n')
    await once(socket, 'data')
    app.open('fail')
    await assert.rejects(once(socket, 'close'), { code: 'ECONNRESET' })
  })

  for (const [mode, data, env] of [
    ['warn', { execArgv: ['--unhandled-rejections=warn'] }],
    ['none', {}, { NODE_OPTIONS: '--unhandled-rejections=strict --unhandled_rejections "none"' }],
    ['warn-with-error-code', { execArgv: ['--unhandled-rejections', 'warn-with-error-code'] }],
    ['strict', { execArgv: ['--unhandled-rejections=strict'] }, { NODE_OPTIONS: '--unhandled-rejections=none' }],
  ]) {
    test(`under --unhandled-rejections=${mode}, an async handler that throws gets its 500`, async (t) => {
      const app = await start(t, data, env)
      assert.equal((await app.get('/async')).status, 500)
      assert.equal((await app.get('/exit-code')).text, mode === 'warn-with-error-code' ? '1' : 'undefined')
      // An app that survives a stray rejection without guard answers as it would without guard.
      if (mode !== 'strict') assert.equal((await app.get('/stray')).text, 'fine')
      await app.stop()
      assert.equal(app.matching('GET /async failed').length, 1)
      assert.equal(/UnhandledPromiseRejectionWarning: Error: a bug/.test(app.stderr), mode !== 'none')
    })
  }

  test("a rejection listener of the app's counts from when it is added until it is removed", async (t) => {
    const app = await start(t)
    assert.equal((await app.get('/listen')).text, 'fine')
    await app.line('the app heard it')
    assert.equal((await app.get('/stray')).status, 500)
  })

  test("a domain's handler sends its own error page", async (t) => {
    const app = await start(t)
    const { status, text } = await app.get('/domain')
    assert.deepEqual([status, text], [503, 'own page'])
  })

  test('an error that a domain handles is not uncaught, as under throng', async (t) => {
    for (const app of await Promise.all([start(t), start(t, { plugins: [] }, { LAUNCHER: 'throng' })])) {
      for (const path of ['/domain', '/domain-sync']) assert.equal((await app.get(path)).text, 'own page')
      assert.deepEqual([await app.stop(), app.stderr], [0, ''])
    }
  })

  for (const [path, data] of [
    ['/answer-then-pump', { grace: 1000 }],
    ['/pump', { grace: Infinity, hurry: true }],
  ]) {
    test(`with replace: false, a request whose error was thrown in ${path} gets a 500, and a stream goes on`, async (t) => {
      const app = await start(t, data)
      const [stream, pipelined] = [await connect(app.port), await connect(app.port)]
      stream.write('GET /endless HTTP/1.1\r\nHost: a\r\n\r\n')
      await once(stream, 'data')
      pipelined.write('GET /pooled HTTP/1.1\r\nHost: a\r\n\r\nGET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n')
      await app.line('pooled')
      await app.get(path)
      assert.match(await pipelined.ended, /^HTTP\/1.1 500 .*HTTP\/1.1 200 /s)
      await app.line(/GET \/pooled gets a 500: .* guard assumes/)
      assert.equal((await app.get()).json.id, 1)
      assert.equal(stream.destroyed, false)
    })
  }
})
