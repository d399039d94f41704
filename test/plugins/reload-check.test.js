// A successor takes no traffic until it has proved itself, and a reload stays within its bounds.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { test } = require('node:test')
const { WebSocket } = require('ws')
const { HOST } = require('../support/client')
const { certificateFiles, folder, launch, run, until, write } = require('../support/launch')
const { load } = require('../support/load')

const launcher = ({ throng, say }, { reload: settings, sticky, ...options }) => {
  if (settings?.check === 'function') settings.check = (self) => globalThis.isWell(self)
  const reload = require('thronged/reload').reload({ settle: 0, ...settings })
  throng({
    count: 2,
    worker: './server.js',
    plugins: [reload, ...(sticky ? [require('thronged/sticky').sticky({ by: sticky })] : [])],
    master(cluster) {
      cluster.on('started', () => say('started')).on('fork', () => say('alive', cluster.workers().length))
      cluster.on('exit', ({ id }, _code, _signal, cause) => say('exit', id, cause))
      process.on('SIGWINCH', () =>
        reload.now().then(
          () => say('resolved'),
          (error) => say('rejected', error.message),
        ),
      )
    },
    ...options,
  })
}

/** It answers 500 until the gate `warm` opens, in the slots that `sick` lists. */
const release = ({ web, handler, certificate, gate, say }, { kind = 'http', version, sick = [], declares } = {}) => {
  globalThis.version = version
  let well = !sick.includes(Number(process.env.WORKER_ID))
  globalThis.isWell = (self) => say('asked', self.id) ?? well
  const route = (request, response) => {
    if (request.url.startsWith('/health')) say('asked', request.socket.remoteAddress)
    if (well) handler(request, response)
    else response.writeHead(500).end()
  }
  const server = {
    http: () => require('node:http').createServer(route),
    https: () => require('node:https').createServer(certificate(), route),
    h2c: () => require('node:http2').createServer(route),
    h2: () => require('node:http2').createSecureServer(certificate(), route),
  }[kind]()
  web(undefined, server).on('listening', async () => {
    if (kind === 'http') new (require('ws').WebSocketServer)({ server })
    if (!well) await gate('warm')
    well = true
    if (declares) process.send('ready')
  })
}

async function start(t, data, first = {}) {
  const dir = folder(t, { 'index.js': launcher, ...(/s$|2$/.test(first.kind) && certificateFiles()) }, data)
  write(dir, 'server.js', release, { ...first, version: 1 })
  const app = run(t, [process.execPath, 'index.js'], { dir })
  await app.line('started')
  await app.listening(data.count ?? 2)
  const deploy = (next) => {
    app.write('server.js', release, { ...first, version: 2, ...next })
    app.signal('SIGWINCH')
  }
  return { app, deploy }
}

for (const [kind, check, sticky] of [
  ['http', '/health'],
  ['https', '/health'],
  ['h2c', '/health'],
  ['h2', '/health'],
  ['http', 'function'],
  ['http', '/health', 'ip'],
  ['http', '/health', { header: 'x-user' }],
]) {
  test(`${kind}, ${check}, sticky ${JSON.stringify(sticky)}: a successor that warms up costs no request`, async (t) => {
    const { app, deploy } = await start(t, { reload: { check }, sticky }, { kind })
    const clients = load(t, app.port, { tls: /s$|2$/.test(kind), h2: kind.startsWith('h2'), keptAlive: 1, slow: 0 })
    deploy({ sick: [0] })
    await app.line('asked', 3)
    await clients.more()
    assert.equal(clients.last.version, 1)
    app.open('warm')
    await app.line('resolved')
    await until(() => clients.last.version === 2)
    assert.deepEqual(await clients.stop(), [])
  })
}

for (const sockets of ['direct', 'round-robin']) {
  test(`with ${sockets} sockets, a release that answers 500 is refused`, async (t) => {
    const { app, deploy } = await start(t, { reload: { check: '/health?key=secret', timeout: 2500 }, sockets })
    deploy({ sick: [0, 1] })
    assert.match(await app.line('rejected'), /GET \/health answered 500; the 2 old workers keep serving$/)
    await app.line('exit 3')
    assert.equal((await app.get()).json.version, 1)
  })
}

test("under readyWhen 'ready', a successor takes no traffic until it declares itself", async (t) => {
  const { app, deploy } = await start(t, { readyWhen: 'ready', count: 1 }, { declares: true })
  const clients = load(t, app.port, { fresh: 4, slow: 0 })
  deploy({ sick: [0] })
  await app.listening(2)
  await clients.more(200)
  app.open('warm')
  await until(() => clients.last.version === 2)
  assert.deepEqual(await clients.stop(), [])
})

test('with batch Infinity, no old worker is retired unless every successor has passed', async (t) => {
  const { app, deploy } = await start(t, { reload: { check: '/health', batch: 'Infinity', timeout: 2500 } })
  deploy({ sick: [1] })
  assert.match(await app.line('rejected'), /worker 4 .* the 2 old workers keep serving$/)
  await app.line(/^exit/, 2)
  assert.deepEqual(app.matching(/^exit/).sort(), ['exit 3 retire', 'exit 4 retire'])
})

test('where the code was overwritten in place, the log says which slots run what', async (t) => {
  const { app, deploy } = await start(t, { reload: { check: '/health', timeout: 2500 } })
  deploy({ sick: [1] })
  await app.line(/^thronged: reload abandoned.*the new code runs in slot 0 and the old in slot 1$/)
})

/** Enough for each worker to hold some. */
async function holdWebSockets(t, app) {
  const sockets = Array.from({ length: 24 }, () => new WebSocket(`ws://${HOST}:${app.port}`).on('error', () => {}))
  t.after(() => sockets.map((socket) => socket.terminate()))
  await Promise.all(sockets.map((socket) => once(socket, 'open')))
  return sockets
}

for (const surge of [undefined, 2]) {
  test(`with WebSockets and surge ${surge}, two reloads never exceed count + surge`, async (t) => {
    const { app, deploy } = await start(t, { count: 3, grace: 600, reload: { surge } })
    for (const round of [1, 2]) {
      await holdWebSockets(t, app)
      deploy()
      await app.line('resolved', round)
    }
    assert.ok(Math.max(...app.matching(/^alive/).map((line) => Number(line.slice(6)))) <= 3 + (surge ?? 1))
  })
}

test("a retired worker has reload's grace, until a stop brings the cluster's", async (t) => {
  const { app, deploy } = await start(t, { count: 1, grace: 1500, reload: { grace: '1h', surge: 9 } })
  const [socket] = await holdWebSockets(t, app)
  deploy()
  await app.line('resolved')
  // The cluster's own grace is over when this worker, which it applies to, has been killed.
  const endless = app.get('/held').catch(() => {})
  process.kill(Number((await app.line('held by')).split(' ')[2]), 'SIGTERM')
  await Promise.all([app.line('exit 2'), endless])
  socket.ping()
  await once(socket, 'pong')
  await app.listening(3)
  assert.equal(await app.stop(), 0)
  assert.equal(app.matching('exit 1 retire').length, 1)
})

test("the signal, sent to the whole group, does not reach the app's shutdown handlers", async (t) => {
  const app = launch(t, ({ throng, web, say }) =>
    throng({
      count: 2,
      logLevel: 'info',
      plugins: [require('thronged/reload').reload({ settle: 0 })],
      worker() {
        process.on('SIGUSR2', () => process.exit(say('shut down')))
        web()
      },
    }),
  )
  await app.listening(2)
  const clients = load(t, app.port)
  app.signalAll('SIGUSR2')
  await app.line('reloaded')
  assert.deepEqual([await clients.stop(), app.matching('shut down')], [[], []])
})

test('the check waits for a server whose listen() is still under way', async (t) => {
  const { app } = await start(t, { count: 1, reload: { check: '/health', timeout: 3000 } })
  app.write('server.js', ({ web }) => {
    web()
    require('node:dns').lookup = (_host, ...rest) => setTimeout(rest.at(-1), 300, new Error('no such host'))
    require('node:http').createServer().listen(0, 'database-admin')
  })
  app.signal('SIGWINCH')
  assert.match(await app.line(/^(resolved|rejected)/), /^rejected .*no such host.* before it was ready/)
})
