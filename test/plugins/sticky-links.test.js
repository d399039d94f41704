// The links over which sticky passes a request to another worker.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { slotOf } = require('../../dist/plugins/sticky/choose')
const { connect } = require('../support/client')
const { certificateFiles, launch } = require('../support/launch')
const { needs } = require('../support/needs')

const secure = ({ throng, web, certificate, say }) =>
  throng({
    count: 2,
    plugins: [require('thronged/sticky').sticky({ by: { cookie: 'user' } })],
    master: (cluster) => cluster.on('started', () => say('started')),
    worker() {
      const options = { ...certificate(), ca: certificate().cert, requestCert: true }
      const server = require('node:https').createServer(options, ({ socket }, response) => {
        const { authorized, servername } = socket
        const facts = [authorized, servername, socket.getPeerCertificate().subject.CN, socket.getProtocol()]
        response.end(JSON.stringify({ facts, pid: process.pid }))
      })
      web(undefined, server)
    },
  })

for (const [where, TMPDIR, skip] of [
  ['with no writable temporary folder', '/nonexistent', needs('shm')],
  ["with a TMPDIR that is too long for a socket's path", `/${'long'.repeat(25)}`, false],
]) {
  test(`TLS looks the same in either worker, also ${where}`, { skip }, async (t) => {
    const files = certificateFiles()
    const app = launch(t, secure, { files, env: { TMPDIR } })
    await app.listening(2)
    await app.line('started')
    const agent = new (require('node:https').Agent)({ keepAlive: true, key: files['key.pem'], cert: files['cert.pem'] })
    t.after(() => agent.destroy())
    const pids = new Set()
    for (let user = 0; user < 12; user++) {
      const { json } = await app.get('/', {
        tls: true,
        agent,
        servername: 'shop.test',
        headers: { cookie: `user=${user}` },
      })
      assert.deepEqual(json.facts, [true, 'shop.test', 'localhost', 'TLSv1.3'])
      pids.add(json.pid)
    }
    assert.equal(pids.size, 2)
  })
}

const READ_ONLY = ['unshare', '-m', 'sh', '-ec', 'mount -t tmpfs -o ro none /dev/shm; exec "$@"', 'sh']
test('with nowhere to make a link, the start fails', { skip: needs('mountNamespace', 'shm') }, async (t) => {
  const app = launch(t, secure, { env: { TMPDIR: '/nonexistent' }, prefix: READ_ONLY })
  assert.equal(await app.exitCode, 1)
  assert.match(app.stderr, /sticky cannot join two workers: .*set TMPDIR/)
})

test('an error outside any request loses no connection that the worker is still passing on', async (t) => {
  const app = launch(t, ({ throng, web, say }) =>
    throng({
      count: 2,
      grace: Infinity,
      plugins: [require('thronged/sticky').sticky(), require('thronged/guard').guard()],
      master: (cluster) => cluster.on('started', () => setImmediate(say, 'started')),
      worker() {
        require('node:diagnostics_channel').subscribe('net.server.socket', () => say('accepted'))
        process.on('SIGUSR2', () => Promise.reject(new Error('a job failed')))
        web()
      },
    }),
  )
  const workers = await app.listening(2)
  await app.line('started')
  const owner = workers.find(({ slot }) => slot === slotOf('127.0.0.1', 2))
  const other = workers.find((worker) => worker !== owner)
  // Node sends one socket at a time, and the next when the master has answered.
  for (const pid of [app.pid, owner.pid]) process.kill(pid, 'SIGSTOP')
  const replies = Promise.allSettled(Array.from({ length: 5 }, () => app.get()))
  await app.line('accepted', 5)
  process.kill(other.pid, 'SIGUSR2')
  await app.line('a job failed')
  for (const pid of [app.pid, owner.pid]) process.kill(pid, 'SIGCONT')
  assert.deepEqual(
    (await replies).map(({ value }) => value?.status),
    Array(5).fill(200),
  )
})

test('a worker that is still passing on 1000 connections serves the next itself', async (t) => {
  const app = launch(t, ({ throng, web, say }) =>
    throng({
      count: 2,
      plugins: [require('thronged/sticky').sticky()],
      master: (cluster) => cluster.on('started', () => setImmediate(say, 'started')),
      worker: () => web({ port: 0, host: '127.0.0.1', backlog: 2000 }),
    }),
  )
  const workers = await app.listening(2)
  await app.line('started')
  const owner = workers.find(({ slot }) => slot === slotOf('127.0.0.1', 2))
  for (const pid of [app.pid, owner.pid]) process.kill(pid, 'SIGSTOP')
  for (let opened = 0; opened < 1005; opened++) await connect(app.port)
  assert.notEqual((await app.get('/', { timeout: 60_000 })).json.pid, owner.pid)
})

test('a worker keeps a connection open until the master has acknowledged it, as macOS needs', async (t) => {
  const app = launch(t, ({ throng, web, say }) =>
    throng({
      count: 2,
      plugins: [require('thronged/sticky').sticky()],
      master: (cluster) => cluster.on('started', () => setImmediate(say, 'started')),
      worker() {
        require('node:diagnostics_channel').subscribe('net.server.socket', ({ socket }) => {
          setImmediate(() => say('closed', socket.destroyed))
          socket.on('close', () => say('given away'))
        })
        web()
      },
    }),
  )
  const workers = await app.listening(2)
  await app.line('started')
  const owner = workers.find(({ slot }) => slot === slotOf('127.0.0.1', 2))
  for (const pid of [app.pid, owner.pid]) process.kill(pid, 'SIGSTOP')
  const reply = app.get()
  assert.equal(await app.json('closed'), false)
  for (const pid of [app.pid, owner.pid]) process.kill(pid, 'SIGCONT')
  assert.equal((await reply).json.pid, owner.pid)
  await app.line('given away')
})
