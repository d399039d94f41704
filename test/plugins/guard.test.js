const assert = require('node:assert/strict')
const { test } = require('node:test')
const { oneConnection } = require('../support/client')
const { launch, until } = require('../support/launch')
const { load } = require('../support/load')

const guarded = ({ throng, web, handler, sleep, say }, { replace, listens, h2 }) =>
  throng({
    count: 1,
    plugins: [require('thronged/guard').guard({ replace })],
    master: (cluster) => cluster.on('fork', () => say('fork', Math.floor(performance.now()))),
    worker() {
      const fail = () => {
        throw new Error('secret <b>')
      }
      if (listens) process.on('unhandledRejection', () => say('the app heard it'))
      process.on('SIGWINCH', fail)
      const routes = {
        '/sync': (_request, response) => fail(response.setHeader('Set-Cookie', 'half=done')),
        '/timers': () => setTimeout(() => setImmediate(() => process.nextTick(fail)), 5),
        '/awaits': () =>
          sleep(5)
            .then(() => sleep(5))
            .then(fail),
        '/io': () => require('node:fs').readFile(__filename, fail),
        '/body': (request) => request.on('data', fail),
        '/text': () => Promise.reject('just text'),
        '/goes-on': (_request, response) => [setImmediate(fail), setImmediate(() => response.end('late'))],
        '/begun': (_request, response) => response.write('half', () => setTimeout(fail, 5)),
      }
      const route = (request, response) => (routes[request.url] ?? handler)(request, response)
      web(undefined, require(h2 ? 'node:http2' : 'node:http').createServer(route))
    },
  })

async function start(t, data) {
  const app = launch(t, guarded, { data })
  await app.listening()
  return app
}

test('each kind of failure costs its request a 500, and nothing else', async (t) => {
  const app = await start(t, { replace: false })
  const agent = oneConnection(t)
  const held = app.get('/held')
  await app.line('held by')
  const { localPort } = await app.get('/', { agent })
  for (const path of ['/sync', '/timers', '/awaits', '/io', '/body', '/text', '/goes-on']) {
    const reply = await app.get(path, { agent, body: 'x'.repeat(300_000) })
    assert.deepEqual([path, reply.status, reply.text], [path, 500, 'Internal Server Error\n'])
    assert.equal(reply.headers['set-cookie'], undefined)
    const next = await app.get('/', { agent })
    assert.deepEqual([next.status, next.localPort], [200, localPort])
    await app.line(`thronged: POST ${path} failed in worker 1`)
  }
  await assert.rejects(app.get('/begun'), /aborted/)
  app.open('release')
  assert.equal((await held).json.id, 1)
  assert.equal(await app.stop(), 0)
  assert.equal(app.matching(/^fork/).length, 1)
})

test('a rejection gets its 500 also where the app listens for rejections', async (t) => {
  const app = await start(t, { replace: false, listens: true })
  assert.equal((await app.get('/awaits')).status, 500)
  await app.line('the app heard it')
})

test('an HTTP/2 request gets its 500', async (t) => {
  const app = await start(t, { replace: false, h2: true })
  const failing = load(t, app.port, { h2: true, path: '/timers', keptAlive: 1, fresh: 0, slow: 0 })
  await until(() => failing.failures.length > 2)
  assert.deepEqual(new Set(await failing.stop()), new Set(['kept-alive /timers: status 500']))
})

test('a route that always throws replaces the worker gracefully, at a limited rate', async (t) => {
  const app = await start(t, {})
  const clients = load(t, app.port, { keptAlive: 1, slow: 1 })
  const failing = load(t, app.port, { path: '/timers', keptAlive: 1, fresh: 0, slow: 0 })
  assert.ok((await app.json('fork', 3)) - (await app.json('fork', 2)) >= 5000)
  assert.deepEqual(await clients.stop(), [])
  assert.deepEqual(new Set(await failing.stop()), new Set(['kept-alive /timers: status 500']))
})

test('an error that belongs to no request crashes the worker as usual', async (t) => {
  const app = await start(t, { replace: false })
  await app.get('/sync')
  await app.get('/timers')
  process.kill((await app.get()).json.pid, 'SIGWINCH')
  await app.line(/worker 1 .* exited with code 1 \(Error: secret <b>\)/)
})

const inspected = ({ throng, web }) =>
  throng({
    count: 1,
    execArgv: ['--expose-gc', '--allow-natives-syntax'],
    plugins: [require('thronged/guard').guard({ replace: false })],
    worker() {
      const isYoung = new Function('value', 'return %InYoungGeneration(value)')
      let first
      let doomed = false
      const fail = () => {
        if (!doomed) return
        doomed = false
        throw new Error('long after')
      }
      const routes = {
        '/young': (request, response) => [request.emit, response.emit].map(isYoung),
        '/first': (request) => {
          first = new WeakRef(request)
          request.url = '/rewritten'
          return Boolean(setInterval(fail, 5).unref())
        },
        '/gone': () => globalThis.gc() ?? !first.deref(),
        '/doom': () => {
          doomed = true
          return doomed
        },
      }
      const route = (request, response) => response.end(JSON.stringify(routes[request.url](request, response)))
      web(undefined, require('node:http').createServer(route))
    },
  })

test("what guard adds to a request is not born in V8's old space, where it would drag the request too", async (t) => {
  const app = launch(t, inspected)
  await app.listening()
  await app.get('/young')
  assert.deepEqual((await app.get('/young')).json, [true, true])
})

test('an answered request is let go while its timer and connection live on, and a late error still names it', async (t) => {
  const app = launch(t, inspected)
  await app.listening()
  await app.get('/first', { agent: oneConnection(t) })
  await until(async () => (await app.get('/gone')).json)
  await app.get('/doom')
  await app.line('thronged: GET /first failed in worker 1')
  assert.equal((await app.get('/gone')).status, 200)
  assert.equal(await app.stop(), 0)
})
