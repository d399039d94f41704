const assert = require('node:assert/strict')
const { spawnSync } = require('node:child_process')
const fs = require('node:fs')
const { dirname, join } = require('node:path')
const { test } = require('node:test')
const { freePort, request } = require('../support/client')
const { CTL } = require('../support/ctl')
const { ROOT, folder, run, unless, until, write } = require('../support/launch')
const { load } = require('../support/load')

const cwd = join(ROOT, 'examples/deploy')

const noHaproxy = unless("needs Debian's haproxy", 'haproxy', '-v')
/** Waits, as systemd's socket unit does, for a client before it starts production.js. */
async function activate(t, cwd) {
  const port = await freePort()
  const settings = [`HEALTH_PORT=${await freePort()}`, 'WEB_CONCURRENCY=1'].flatMap((setting) => ['-E', setting])
  const app = run(
    t,
    ['systemd-socket-activate', '-l', `127.0.0.1:${port}`, ...settings, process.execPath, 'production.js'],
    { cwd },
  )
  await app.line('Listening on')
  return { app, port }
}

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
  const { app, port } = await activate(t, cwd)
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

test('the deploy script takes a good release, and turns a broken and a 500 one away, losing nothing', async (t) => {
  const script = fs.readFileSync(join(cwd, 'deploy.sh'), 'utf8')
  assert.ok(fs.readFileSync(join(ROOT, 'docs/deploying.md'), 'utf8').includes(script), 'the docs show this script')
  const dir = folder(t, { 'bin/throngctl': `#!/bin/sh\nexec node '${CTL}' "$@"` })
  fs.chmodSync(join(dir, 'bin/throngctl'), 0o755)
  const release = ({ throng, web, handler }, { version, status }) =>
    throng({
      count: 2,
      plugins: [
        require('thronged/reload').reload({ check: '/', timeout: 3000, settle: 50 }),
        require('thronged/control').control(),
      ],
      worker() {
        globalThis.version = version
        web(
          undefined,
          require('node:http').createServer(status ? (_, response) => response.writeHead(status).end() : handler),
        )
      },
    })
  write(dir, 'releases/first/index.js', release, { version: 1 })
  fs.symlinkSync('releases/first', join(dir, 'current'))
  const env = {
    BASE: dir,
    TMPDIR: dir,
    PATH: [join(dir, 'bin'), dirname(process.execPath), process.env.PATH].join(':'),
  }
  const app = run(t, [process.execPath, join(dir, 'current/index.js')], { dir, env, cwd: join(dir, 'current') })
  await app.listening(2)
  const clients = load(t, app.port, { keptAlive: 2 })
  const deploy = async (code, data) => {
    write(dir, 'build/index.js', code, data)
    spawnSync('tar', ['-czf', 'release.tar.gz', '-C', 'build', '.'], { cwd: dir })
    const deploying = run(t, ['sh', join(cwd, 'deploy.sh'), 'release.tar.gz'], { dir, env })
    return [await deploying.exitCode, deploying.stderr, fs.readlinkSync(join(dir, 'current'))]
  }

  const [code, , good] = await deploy(release, { version: 2 })
  assert.equal(code, 0)
  for (const [bad, data, reason] of [
    ["require('./missing')", {}, /Cannot find module '.\/missing'/],
    [release, { status: 500 }, /GET \/ answered 500/],
  ]) {
    const [failure, stderr, link] = await deploy(bad, data)
    assert.deepEqual([failure, link], [1, good])
    assert.match(stderr, reason)
  }
  await clients.more()
  assert.deepEqual([clients.last.version, await clients.stop()], [2, []])
})

test("serve keeps the backlog of systemd's socket", {
  skip: noSystemd || unless('needs ss', 'ss', '-V'),
}, async (t) => {
  const { app, port } = await activate(t, cwd)
  const backlog = () => String(spawnSync('ss', ['-Hltn', `sport = :${port}`]).stdout).split(/\s+/)[2]
  const before = backlog()
  await request({ port })
  assert.equal(backlog(), before)
  assert.equal(await app.stop(), 0)
})
