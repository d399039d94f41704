// Connections that arrive together: a worker reads from one before it accepts the next.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { test } = require('node:test')
const tls = require('node:tls')
const { connect } = require('../support/client')
const { certificateFiles, launch } = require('../support/launch')

/** `/block` blocks its worker until the gate opens. With `patient`, the wait for a client's first bytes never runs out. */
const source = ({ throng, web, say, blockUntil, certificate }, { count, patient, secure, pauseOnConnect }) =>
  throng(count, () => {
    const handler = (request, response) => {
      if (request.url === '/block') {
        say('blocked', process.pid)
        blockUntil('release')
      }
      response.end(`pid ${process.pid}`)
    }
    const server = secure
      ? require('node:https').createServer(certificate(), handler)
      : require('node:http').createServer(handler)
    web(undefined, Object.assign(server, { pauseOnConnect })).on('connection', () => say('accepted', process.pid))
    const { setTimeout } = globalThis
    if (patient) globalThis.setTimeout = (action, time, ...rest) => setTimeout(action, time < 10 ? 1e9 : time, ...rest)
    process.on('SIGWINCH', () => setImmediate(() => setImmediate(() => setImmediate(say, 'polled'))))
  })

/** Starts the workers and suspends them, so that the test's clients are all in the queue before any is accepted. */
async function suspended(t, data) {
  const app = launch(t, source, { data, files: data.secure && certificateFiles() })
  const pids = (await app.listening(data.count)).map(({ pid }) => pid)
  // The first worker is told of the second before that one listens, and has read that by the end of a poll.
  await polled(app, pids[0])
  for (const pid of pids) process.kill(pid, 'SIGSTOP')
  return [app, pids]
}

/** Resolves once a worker has had time to accept all that it wants to. */
async function polled(app, pid) {
  const nth = app.matching('polled').length + 1
  process.kill(pid, 'SIGWINCH')
  await app.line('polled', nth)
}

async function queue(app, paths) {
  const sockets = []
  for (const path of paths) {
    sockets.push(await connect(app.port))
    if (path) await new Promise((written) => sockets.at(-1).write(`GET ${path} HTTP/1.0\r\n\r\n`, written))
  }
  return sockets
}

const silent = (count) => Array(count).fill('')

test('each blocking request of a burst gets a worker of its own, and a cheap one behind them does not wait', async (t) => {
  const [app, pids] = await suspended(t, { count: 3 })
  const sockets = await queue(app, ['/block', '/block', '/'])
  for (const pid of pids.slice(0, 2)) {
    process.kill(pid, 'SIGCONT')
    await app.line(`blocked ${pid}`)
  }
  assert.equal(app.matching('accepted').length, 2)
  process.kill(pids[2], 'SIGCONT')
  assert.match(await sockets[2].ended, new RegExp(`pid ${pids[2]}$`))
  for (let sent = 0; sent < 8; sent++) assert.equal((await app.get()).text, `pid ${pids[2]}`)
  app.open('release')
  for (const at of [0, 1]) assert.match(await sockets[at].ended, new RegExp(`pid ${pids[at]}$`))
})

test('a worker waits for a request that comes after its connection, and no longer once that client has left', async (t) => {
  const [app, [pid]] = await suspended(t, { count: 2, patient: true })
  const [late, probe, last] = await queue(app, ['', '', '/'])
  process.kill(pid, 'SIGCONT')
  await polled(app, pid)
  assert.equal(app.matching('accepted').length, 1)
  late.write('GET / HTTP/1.0\r\n\r\n')
  await app.line('accepted', 2)
  probe.destroy()
  assert.match(await last.ended, /^HTTP\/1.1 200/)
})

test('a TLS handshake is not taken for the request', async (t) => {
  const [app, [pid]] = await suspended(t, { count: 2, patient: true, secure: true })
  const [socket] = await queue(app, silent(2))
  process.kill(pid, 'SIGCONT')
  await once(
    tls.connect({ socket, rejectUnauthorized: false }).on('error', () => {}),
    'secureConnect',
  )
  await polled(app, pid)
  assert.equal(app.matching('accepted').length, 1)
})

for (const [who, data] of Object.entries({
  'the only worker': { count: 1 },
  'a server with pauseOnConnect': { count: 2, pauseOnConnect: true },
})) {
  test(`${who} does not wait for first bytes`, async (t) => {
    const [app, [pid]] = await suspended(t, { ...data, patient: true })
    await queue(app, silent(3))
    process.kill(pid, 'SIGCONT')
    assert.equal(await app.line('accepted', 3), `accepted ${pid}`)
  })
}

test('a worker ceases to wait while the others leave clients in the queue', async (t) => {
  const [app, [pid]] = await suspended(t, { count: 2, patient: true })
  // If it waited for even one of the silent ones, it would wait for ever.
  await queue(app, [...Array(10).fill('/'), ...silent(20)])
  process.kill(pid, 'SIGCONT')
  assert.equal(await app.line('accepted', 30), `accepted ${pid}`)
})

test('silent clients keep nobody waiting for long, and a stop finds the clients behind them', async (t) => {
  const [app, pids] = await suspended(t, { count: 2 })
  const [, first] = await queue(app, ['', '/'])
  process.kill(pids[0], 'SIGCONT')
  assert.match(await first.ended, /^HTTP\/1.1 200/)
  process.kill(pids[0], 'SIGSTOP')
  const sockets = await queue(app, Array(10).fill(['', '/']).flat())
  app.signalAll('SIGTERM')
  app.signalAll('SIGCONT')
  for (const socket of sockets.filter((_, at) => at % 2)) assert.match(await socket.ended, /^HTTP\/1.1 200/)
  assert.equal(await app.exitCode, 0)
})
