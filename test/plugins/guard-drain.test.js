// Errors outside any request, and who else hears of an error.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { test } = require('node:test')
const { WebSocket } = require('ws')
const { HOST } = require('../support/client')
const { launch } = require('../support/launch')
const { load } = require('../support/load')

/** SIGWINCH fails the worker in the way that `how` names. */
const failing = ({ throng, web, handler, say }, { how = 'reject', listener, guard, ...options } = {}) =>
  throng({
    count: 1,
    grace: Infinity,
    plugins: [require('thronged/guard').guard(guard)],
    master: (cluster) => cluster.on('exit', ({ id }, code, _signal, cause) => say('exit', id, code, cause)),
    worker(_id, _disconnect, self) {
      const fail = () => {
        throw new Error('a job failed')
      }
      const ways = {
        reject: () => void Promise.reject(new Error('a job failed')),
        timer: () => setTimeout(fail),
        microtask: () => queueMicrotask(fail),
        event: () => require('node:fs').createReadStream('a job failed'),
        text: () => void Promise.reject('a job failed'),
        again: () => setInterval(fail, 1),
      }
      process.on('SIGWINCH', ways[how])
      process.on('uncaughtExceptionMonitor', () => say('monitor heard'))
      if (listener)
        process.on('uncaughtException', () => say('listener heard') ?? (listener === 'exits' && process.exit(7)))
      if (how === 'timer') process.on('SIGTERM', fail)
      self.onStop(() => say('hook', self.signal.reason.cause))
      const waiting = []
      const route = (request, response) => {
        if (request.url === '/sync') fail()
        else if (request.url === '/pooled') waiting.push(fail, say('pooled'))
        else if (request.url === '/pump') setImmediate(waiting.shift(), response.end('{}'))
        else handler(request, response)
      }
      ;new (require('ws').WebSocketServer)({ server: web(undefined, require('node:http').createServer(route)) })
    },
    ...options,
  })

async function start(t, data, held = 0) {
  const app = launch(t, failing, { data })
  const [{ pid }] = await app.listening()
  const replies = Promise.allSettled(Array.from({ length: held }, () => app.get('/held')))
  if (held) await app.line('held by', held)
  const statuses = replies.then((all) => all.map(({ value }) => value?.status))
  return { app, statuses, fail: () => process.kill(pid, 'SIGWINCH') }
}

for (const how of ['reject', 'timer', 'microtask', 'event', 'text', 'again']) {
  test(`an error by ${how} lets 20 requests finish, with the replacement up meanwhile`, async (t) => {
    const { app, statuses, fail } = await start(t, { how }, 20)
    fail()
    await app.listening(2)
    assert.equal((await app.get()).json.id, 2)
    app.open('release')
    assert.deepEqual(await statuses, Array(20).fill(200))
    assert.equal(await app.line('exit 1'), 'exit 1 1 crash')
    await app.line(/worker 1 .* exited with code 1 \(.*a job failed/)
    assert.match(app.stderr, /worker 1 met an error outside any request.*\n.*a job failed/)
    assert.ok(app.matching('met an error').length <= 10)
    assert.deepEqual(app.matching(/^hook/), ['hook crash'])
  })
}

test('with drain: false the requests are lost', async (t) => {
  const { app, statuses, fail } = await start(t, { guard: { drain: false } }, 2)
  fail()
  assert.deepEqual(await statuses, [undefined, undefined])
  await app.line('exit 1 1 crash')
})

test('a worker that holds nothing exits at once, and one with a WebSocket does not wait for it', async (t) => {
  const { app, fail } = await start(t)
  fail()
  await app.line('exit 1 1 crash')
  assert.deepEqual(app.matching(/^hook/), [])
  const [, { pid }] = await app.listening(2)
  await once(new WebSocket(`ws://${HOST}:${app.port}`), 'open')
  process.kill(pid, 'SIGWINCH')
  await app.line('exit 2 1 crash')
})

test('a request that outlasts grace ends, and the exit is still a crash', async (t) => {
  const { app, fail } = await start(t, { grace: 1000 })
  const endless = assert.rejects(app.get('/endless'))
  const held = app.get('/held')
  await app.line('held by')
  fail()
  await endless
  await held.catch(() => {})
  assert.match(await app.line('exit 1'), / crash$/)
})

test('such crashes back off and give up, though the workers are still draining', async (t) => {
  const app = launch(t, ({ throng, web, say }) =>
    throng({
      count: 1,
      grace: 3000,
      respawn: { delay: 300, giveUpAfter: 1000 },
      plugins: [require('thronged/guard').guard()],
      master: (cluster) => cluster.on('fork', () => say('fork')),
      worker() {
        const server = web().on('connection', () => Promise.reject(new Error('always')))
        server.on('listening', () =>
          require('node:http').get({ ...server.address(), host: '127.0.0.1', path: '/endless' }),
        )
      },
    }),
  )
  assert.equal(await app.exitCode, 1)
  assert.match(app.stderr, /giving up: .*always/)
  assert.ok(app.matching(/^fork/).length <= 5)
})

test('a signal handler that throws does not cut the stop short', async (t) => {
  const { app, statuses } = await start(t, { how: 'timer' }, 2)
  app.signal('SIGTERM')
  await app.line('met an error')
  app.open('release')
  assert.deepEqual(await statuses, [200, 200])
  assert.equal(await app.exitCode, 1)
})

test("the app's own listener hears each error once, and keeps the worker", async (t) => {
  const { app, statuses, fail } = await start(t, { listener: 'stays', guard: { replace: false } }, 1)
  fail()
  await app.line('listener heard')
  assert.equal((await app.get('/sync')).status, 500)
  await app.line('listener heard', 2)
  app.open('release')
  assert.deepEqual(await statuses, [200])
  assert.equal((await app.get()).json.id, 1)
  assert.equal(await app.stop(), 0)
  assert.deepEqual([app.matching('monitor heard').length, app.matching('listener heard').length], [2, 2])
})

test("the app's own listener can end the worker", async (t) => {
  const { app, fail } = await start(t, { listener: 'exits' }, 1)
  fail()
  await app.line('exit 1 7 crash')
})

test("a request whose error was thrown in another's context gets a 500 when its worker is replaced", async (t) => {
  const { app } = await start(t, { grace: 2400 })
  const guilty = app.get('/pooled')
  await app.line('pooled')
  await app.get('/pump')
  assert.equal((await guilty).status, 500)
  await app.line('exit 1')
})

test('an app that logs each request is served when the reader of its log has gone', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng({
      count: 1,
      plugins: [require('thronged/guard').guard()],
      worker: () => web().on('request', () => [process.stdout.write('out\n'), process.stderr.write('err\n')]),
    }),
  )
  const [{ pid }] = await app.listening()
  for (const pipe of [app.child.stdout, app.child.stderr]) pipe.destroy()
  const clients = load(t, app.port, { slow: 0 })
  await clients.more(200)
  assert.deepEqual([await clients.stop(), [...clients.pids]], [[], [pid]])
  app.signal('SIGTERM')
  await once(app.child, 'exit')
})
