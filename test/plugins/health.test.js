const assert = require('node:assert/strict')
const { test } = require('node:test')
const { freePort, request } = require('../support/client')
const { launch, until } = require('../support/launch')

async function start(t, options = {}) {
  const port = options.port ?? (await freePort())
  const app = launch(
    t,
    ({ throng, web, gate, say }, options) =>
      throng({
        count: 1,
        grace: Infinity,
        readyWhen: 'listening',
        plugins: [require('thronged/health').health({ host: '127.0.0.1', ...options })],
        master: (cluster) => cluster.on('ready', () => say('ready')).on('stopping', () => say('stopping')),
        worker: (id) => gate(say('booting') ?? `boot${id}`).then(() => web()),
      }),
    { data: { ...options, port } },
  )
  const status = async (path) => (await request({ port, path })).status
  return { app, port, status, probes: async () => [await status('/live'), await status('/ready?from=probe')] }
}

test('/ready follows the start, a crash and the stop, while /live stays up', async (t) => {
  const { app, status, probes } = await start(t)
  await app.line('booting')
  assert.deepEqual(await probes(), [200, 503])
  app.open('boot1')
  await app.line('ready')
  assert.deepEqual(await probes(), [200, 200])
  assert.equal(await status('/other'), 404)
  process.kill((await app.listening())[0].pid, 'SIGKILL')
  await app.line('booting', 2)
  assert.deepEqual(await probes(), [200, 503])
  app.open('boot2')
  const reply = app.get('/held')
  await app.line('held by')
  app.signal('SIGTERM')
  await app.line('stopping')
  assert.deepEqual(await probes(), [200, 503])
  app.open('release')
  await reply
  assert.equal(await app.exitCode, 0)
})

test('with a delay the workers keep serving after SIGTERM, until a person interrupts', async (t) => {
  const { app, status } = await start(t, { delay: '1h' })
  app.open('boot1')
  await app.line('ready')
  await app.listening()
  app.signal('SIGTERM')
  await until(async () => (await status('/ready')) === 503)
  app.signal('SIGTERM')
  assert.equal((await app.get()).status, 200)
  assert.deepEqual(app.matching('stopping'), [])
  app.signal('SIGINT')
  assert.equal(await app.exitCode, 0)
})

test('the stop begins when the delay ends', async (t) => {
  const { app } = await start(t, { delay: 500 })
  app.open('boot1')
  await app.line('ready')
  const began = performance.now()
  assert.equal(await app.stop(), 0)
  assert.ok(performance.now() - began >= 495)
})

test('a port in use is an error before any fork', async (t) => {
  const first = await start(t)
  await first.app.line('booting')
  const { app } = await start(t, { port: first.port })
  assert.equal(await app.exitCode, 1)
  assert.match(app.stderr, /thronged: health cannot listen \(.*EADDRINUSE/)
  assert.deepEqual(app.matching('booting'), [])
})

const presumed = ({ throng, web, gate, say }, { port, awaited }) =>
  throng({
    count: 1,
    plugins: [require('thronged/health').health({ host: '127.0.0.1', port }), require('thronged/reload').reload()],
    master: (cluster) => cluster.on('ready', () => say('ready')).on('exit', () => say('exit')),
    worker() {
      const listening = gate('listen').then(() => web())
      return awaited && listening
    },
  })

for (const awaited of [true, false]) {
  test(`/ready waits for a worker that listens late, ${awaited ? 'in' : 'after'} its function`, async (t) => {
    const port = await freePort()
    const app = launch(t, presumed, { data: { port, awaited } })
    await app.line('ready')
    assert.equal((await request({ port, path: '/ready' })).status, 503)
    app.open('listen')
    await app.listening()
    await until(async () => (await request({ port, path: '/ready' })).status === 200)
  })
}

test('a worker that never listens gets /ready later, and keeps it through a reload', async (t) => {
  const port = await freePort()
  const app = launch(t, presumed, { data: { port, awaited: false } })
  await app.line('ready')
  await until(async () => (await request({ port, path: '/ready' })).status === 200)
  app.signal('SIGUSR2')
  await app.line('exit')
  assert.equal((await request({ port, path: '/ready' })).status, 200)
})
