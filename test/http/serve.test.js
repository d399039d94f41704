const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { connect, freePort, oneConnection, request } = require('../support/client')
const { launch, run, certificateFiles, until } = require('../support/launch')

const serving = ({ throng, handler, say, certificate, whoami }, { kind, inMaster, lazily, ...options }) => {
  const apps = {
    handler: () => handler,
    express: () => require('express')().use(handler),
    https: () => require('node:https').createServer(certificate(), handler),
    net: () => require('node:net').createServer((socket) => socket.write('hi')),
  }
  const make = () => require('thronged/serve').serve(apps[kind ?? 'handler'](), { host: '127.0.0.1', ...options })
  const worker = lazily ? () => make()() : make()
  throng({ count: 2, respawn: { giveUpAfter: 1 }, worker, master: inMaster ? worker : undefined }).then((server) => {
    if (server) say('listening', JSON.stringify({ ...whoami(), port: server.address()?.port }))
  })
}

for (const kind of ['handler', 'express', 'https']) {
  test(`serves ${kind}, and resolves to the listening server`, async (t) => {
    const app = launch(t, serving, { data: { kind, listen: 0 }, files: certificateFiles() })
    await app.listening(2)
    assert.equal((await app.get('/', { tls: kind === 'https' })).status, 200)
    assert.equal(await app.stop(), 0)
  })
}

for (const kind of ['net', 'handler']) {
  test(`timeout closes an inactive ${kind} connection`, async (t) => {
    const app = launch(t, serving, { data: { kind, listen: '0', timeout: '100ms', backlog: '16' } })
    await app.listening()
    assert.equal(await (await connect(app.port)).ended, kind === 'net' ? 'hi' : '')
  })
}

test('the default is PORT, also where LISTEN_FDS is meant for another process, and then 8080', async (t) => {
  const port = await freePort()
  const app = launch(t, serving, { data: {}, env: { PORT: ` ${port}\r`, LISTEN_FDS: '1', LISTEN_PID: '1' } })
  assert.equal((await app.listening())[0].port, port)
  const bare = launch(t, "console.log(require('./node_modules/thronged/dist/http/address').readAddress())")
  await bare.line('{ port: 8080 }')
})

test('a mistyped port is an error, and never a socket file', () => {
  const { serve } = require('thronged/serve')
  for (const listen of ['80a', 'localhost:3000', 'http://localhost:3000', 70_000, -1, {}]) {
    assert.throws(() => serve(() => {}, { listen }), /serve listen must be/)
  }
})

test('a port with a slash beside it is an error, but a path with digits in it is not', () => {
  const { readAddress } = require('../../dist/http/address')
  for (const listen of ['24040/', '24040/tcp', '24040\\r', '/24040', ':24040/', 'localhost:24040/api', '/run/app/'])
    assert.throws(() => readAddress(listen), /serve listen must be/, listen)
  for (const path of ['./24040', '/run/24040', '2026/app.sock', '/2026/socket', '\0app', '\\\\.\\pipe\\app'])
    assert.deepEqual(readAddress(path), { path })
})

test('listens on a handle', async (t) => {
  const app = launch(t, ({ throng, handler, announce }) =>
    throng(1, () => {
      const listen = require('node:net')._createServerHandle('127.0.0.1', 0, 4)
      return require('thronged/serve').serve(announce(require('node:http').createServer(handler)), { listen })()
    }),
  )
  await app.listening()
  assert.equal((await app.get()).status, 200)
})

for (const lazily of [false, true]) {
  test(`a live socket file is never stolen, and a stale one is replaced${lazily ? ' by a worker' : ''}`, async (t) => {
    const first = launch(t, serving, { data: { listen: './app.sock', lazily } })
    const pids = (await first.listening(2)).map(({ pid }) => pid)
    const socketPath = join(first.dir, 'app.sock')
    const again = () => run(t, [process.execPath, 'index.js'], { dir: first.dir })
    const thief = again()
    assert.equal(await thief.exitCode, 1)
    assert.match(thief.stderr, /EADDRINUSE/)
    assert.ok(pids.includes((await request({ socketPath })).json.pid))
    first.signalAll('SIGKILL')
    await first.exitCode
    assert.ok(fs.existsSync(socketPath))
    const second = again()
    await second.listening(2)
    assert.equal((await request({ socketPath })).status, 200)
    assert.equal(await second.stop(), 0)
    assert.ok(!fs.existsSync(socketPath))
  })
}

test('a file that is no socket is left alone', async (t) => {
  const app = launch(t, serving, { data: { listen: './app.sock' }, files: { 'app.sock': 'precious' } })
  assert.equal(await app.exitCode, 1)
  assert.equal(fs.readFileSync(join(app.dir, 'app.sock'), 'utf8'), 'precious')
})

test('given as master too, the master serves on the same socket, and drains', async (t) => {
  const app = launch(t, serving, { data: { listen: 0, inMaster: true } })
  const workers = await app.listening(2)
  await until(async () => (await app.get()).json.pid !== app.pid)
  for (const { pid } of workers) process.kill(pid, 'SIGSTOP')
  const reply = app.get('/held', { agent: oneConnection(t) })
  await app.line(`held by ${app.pid}`)
  for (const { pid } of workers) process.kill(pid, 'SIGCONT')
  app.signal('SIGTERM')
  await until(() =>
    app.get().then(
      () => false,
      ({ code }) => code === 'ECONNREFUSED',
    ),
  )
  app.open('release')
  assert.equal((await reply).headers.connection, 'close')
  assert.equal(await app.exitCode, 0)
})
