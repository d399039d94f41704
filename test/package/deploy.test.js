const assert = require('node:assert/strict')
const { spawnSync } = require('node:child_process')
const { join } = require('node:path')
const { test } = require('node:test')
const { freePort, request } = require('../support/client')
const { ROOT, run, unless, until } = require('../support/launch')
const { load } = require('../support/load')

const cwd = join(ROOT, 'examples/deploy')

const noHaproxy = unless("needs Debian's haproxy", 'haproxy', '-v')
test('two clusters behind HAProxy restart in turn with no failed request', { skip: noHaproxy }, async (t) => {
  const env = {}
  for (const name of ['PUBLIC', 'ONE', 'ONE_HEALTH', 'TWO', 'TWO_HEALTH']) env[`${name}_PORT`] = await freePort()
  const start = async (name) => {
    const ports = { PORT: env[`${name}_PORT`], HEALTH_PORT: env[`${name}_HEALTH_PORT`] }
    const app = run(t, [process.execPath, 'production.js'], {
      cwd,
      env: { ...ports, STOP_DELAY: '2s', WEB_CONCURRENCY: 2 },
    })
    await app.line('serves', 2)
    await until(async () => (await request({ port: ports.HEALTH_PORT, path: '/ready' })).status === 200)
    return app
  }
  const clusters = { ONE: await start('ONE'), TWO: await start('TWO') }
  const proxy = run(t, ['haproxy', '-db', '-f', 'haproxy.cfg'], { cwd, env })
  await until(() => request({ port: env.PUBLIC_PORT }).catch(() => false))
  const clients = load(t, env.PUBLIC_PORT)
  for (const [name, cluster] of Object.entries(clusters)) {
    await clients.more(200)
    assert.equal(await cluster.stop(), 0)
    await proxy.line(`app/${name.toLowerCase()} is DOWN, reason: Layer7 wrong status, code: 503`)
    const known = new Set(clients.pids)
    await start(name)
    await proxy.line(`app/${name.toLowerCase()} is UP`)
    await until(() => clients.pids.size > known.size)
  }
  assert.deepEqual(await clients.stop(), [])
})

const noSystemd = unless("needs Debian's systemd", 'systemd-socket-activate', '--version')
test('a socket that systemd activates is served, also across a reload', { skip: noSystemd }, async (t) => {
  const port = await freePort()
  const settings = [`HEALTH_PORT=${await freePort()}`, 'WEB_CONCURRENCY=1'].flatMap((setting) => ['-E', setting])
  const app = run(
    t,
    ['systemd-socket-activate', '-l', `127.0.0.1:${port}`, ...settings, process.execPath, 'production.js'],
    { cwd },
  )
  await app.line('Listening on')
  const clients = load(t, port)
  await clients.more()
  app.signal('SIGUSR2')
  await until(() => clients.last.id === 2)
  assert.deepEqual(await clients.stop(), [])
  app.signalAll('SIGTERM')
  assert.equal(await app.exitCode, 0)
})

test('systemd accepts the units', { skip: noSystemd }, () => {
  const { status, stderr } = spawnSync('systemd-analyze', ['verify', './app.socket', './app.service'], {
    cwd,
    encoding: 'utf8',
  })
  assert.equal(status, 0, stderr)
  assert.doesNotMatch(stderr, /app\.(service|socket)/)
})
