const assert = require('node:assert/strict')
const { execFileSync, spawnSync } = require('node:child_process')
const fs = require('node:fs')
const { dirname, join } = require('node:path')
const { test } = require('node:test')
const { freePort, request } = require('../support/client')
const { CTL } = require('../support/ctl')
const { ROOT, folder, run, until, write } = require('../support/launch')
const { load } = require('../support/load')
const { stepsOf } = require('../support/manual')
const { needs } = require('../support/needs')

const cwd = join(ROOT, 'examples/deploy')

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

test('two clusters behind HAProxy restart in turn with no failed request', { skip: needs('haproxy') }, async (t) => {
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

test('a socket that systemd activates is served, also across a reload', { skip: needs('systemd') }, async (t) => {
  const { app, port } = await activate(t, cwd)
  const clients = load(t, port)
  await clients.more()
  app.signal('SIGUSR2')
  await until(() => clients.last.id === 2)
  assert.deepEqual(await clients.stop(), [])
  app.signalAll('SIGTERM')
  assert.equal(await app.exitCode, 0)
})

test('systemd accepts the units', { skip: needs('systemd') }, () => {
  const { status, stderr } = spawnSync('systemd-analyze', ['verify', './app.socket', './app.service'], {
    cwd,
    encoding: 'utf8',
  })
  assert.equal(status, 0, stderr)
  assert.doesNotMatch(stderr, /app\.(service|socket)/)
})

test('the manual shows the example files as they are', () => {
  const saved = stepsOf('systemd.md').filter(({ path }) => path?.startsWith('/'))
  const read = (name) => fs.readFileSync(join(cwd, name), 'utf8')
  assert.deepEqual(
    saved.map(({ content }) => content),
    ['app.service', 'nginx.conf', 'app.socket'].map(read),
  )
  assert.equal(stepsOf('docker.md').find(({ path }) => path === 'kubernetes.yaml').content, read('kubernetes.yaml'))
})

test("the images have throngctl's folder on their PATH", () => {
  const inManual = stepsOf('docker.md').find(({ path }) => path === 'Dockerfile').content
  for (const dockerfile of [inManual, fs.readFileSync(join(cwd, 'Dockerfile'), 'utf8')]) {
    const workdir = [...dockerfile.matchAll(/^WORKDIR (.*)/gm)].at(-1)[1]
    assert.ok(dockerfile.includes(`\nENV PATH=${workdir}/node_modules/.bin:$PATH\n`))
  }
})

const release = ({ throng, web, handler, gate, say }, { version, status, gated }) =>
  throng({
    count: 2,
    plugins: [
      require('thronged/reload').reload({ check: '/', timeout: gated ? '60s' : 3000, settle: 50 }),
      require('thronged/control').control(),
    ],
    async worker() {
      globalThis.version = version
      if (gated) {
        say('waiting for', gated)
        await gate(gated)
        if (!version) process.exit(1)
      }
      web(
        undefined,
        require('node:http').createServer(status ? (_, response) => response.writeHead(status).end() : handler),
      )
    },
  })

/** A folder to deploy to. With `busybox`, the script finds no tools but BusyBox's. */
function site(t, { busybox } = {}) {
  const dir = folder(t, { 'bin/throngctl': `#!/bin/sh\nexec '${process.execPath}' '${CTL}' "$@"` })
  const [bin, base] = [join(dir, 'bin'), join(dir, 'my app')]
  const current = join(base, 'current')
  fs.chmodSync(join(bin, 'throngctl'), 0o755)
  if (busybox) execFileSync('busybox', ['--install', '-s', bin])
  const env = { BASE: base, KEEP: 2, PATH: busybox ? bin : `${bin}:${process.env.PATH}` }
  let built = 0
  const runScript = (tarball) => run(t, ['sh', join(cwd, 'deploy.sh'), tarball], { dir, env })
  const link = () => fs.readlinkSync(current)
  return {
    base,
    link,
    runScript,
    begin(code, data) {
      const tarball = `release${++built}.tar.gz`
      write(dir, 'build/index.js', code, data)
      execFileSync('tar', ['-czf', tarball, '-C', 'build', '.'], { cwd: dir })
      return runScript(tarball)
    },
    async deploy(code, data) {
      const deploying = this.begin(code, data)
      return [await deploying.exitCode, deploying.stderr, link()]
    },
    async start() {
      const app = run(t, [process.execPath, join(current, 'index.js')], { dir, cwd: current })
      await app.listening(2)
      return app
    },
  }
}

test('the deploy script takes a good release, and turns a broken and a 500 one away, losing nothing', async (t) => {
  const target = site(t)
  write(target.base, 'releases/first/index.js', release, { version: 1 })
  fs.symlinkSync('releases/first', join(target.base, 'current'))
  const [down, said, untouched] = await target.deploy(release, { version: 2 })
  assert.deepEqual([down, /no cluster runs.*Nothing was changed/s.test(said), untouched], [3, true, 'releases/first'])
  const app = await target.start()
  const clients = load(t, app.port, { keptAlive: 2 })

  const [code, , good] = await target.deploy(release, { version: 2 })
  assert.equal(code, 0)
  for (const [bad, data, reason] of [
    ["require('./missing')", {}, /Cannot find module '.\/missing'/],
    [release, { status: 500 }, /GET \/ answered 500/],
  ]) {
    const [failure, stderr, link] = await target.deploy(bad, data)
    assert.deepEqual([failure, link], [1, good])
    assert.match(stderr, reason)
  }
  await clients.more()
  assert.deepEqual([clients.last.version, await clients.stop()], [2, []])
})

async function deployThroughTrouble(t, { busybox }) {
  const target = site(t, { busybox })
  const [code, said, first] = await target.deploy(release, { version: 1, gated: 'first' })
  assert.deepEqual([code, /nothing serves it yet; start the app/.test(said)], [3, true])
  write(dirname(target.base), '.gate-first', '')
  const app = await target.start()
  const releases = () => fs.readdirSync(join(target.base, 'releases'))

  const notATarball = target.runScript('bin/throngctl')
  assert.deepEqual([await notATarball.exitCode, target.link(), releases().length], [1, first, 1])

  /** Sends `signal` to the script and to throngctl in the middle of the reload, which then goes on. */
  async function interrupt(signal, version, meanwhile) {
    const deploying = target.begin(release, { version, gated: signal })
    await app.line(`waiting for ${signal}`)
    await meanwhile?.()
    deploying.signalAll(signal)
    app.open(signal)
    return deploying.exitCode
  }
  const secondDeploy = async () => {
    const [code, said] = await target.deploy(release, { version: 9 })
    assert.deepEqual([code, /another deploy is under way/.test(said)], [1, true])
  }
  assert.deepEqual([await interrupt('SIGINT', undefined, secondDeploy), target.link()], [1, first])
  assert.deepEqual([await interrupt('SIGHUP', 2), (await app.get()).json.version], [0, 2])
  const good = target.link()
  assert.notEqual(good, first)

  // A killed deploy leaves its lock, and the link on a release that fails. The next one puts both right.
  assert.equal(await interrupt('SIGKILL'), 'SIGKILL')
  const [failure, , link] = await target.deploy('process.exit(1)')
  assert.deepEqual([failure, link, (await app.get()).json.version], [1, good, 2])
  assert.ok(releases().length <= 3 && !fs.existsSync(first), releases().join())
}

test('the deploy script: a first deploy, two at once, interruptions and pruning', (t) =>
  deployThroughTrouble(t, { busybox: false }))

test('the deploy script does the same under BusyBox', { skip: needs('busybox') }, (t) =>
  deployThroughTrouble(t, { busybox: true }),
)

test("serve keeps the backlog of systemd's socket", {
  skip: needs('systemd', 'ss'),
}, async (t) => {
  const { app, port } = await activate(t, cwd)
  const backlog = () => String(spawnSync('ss', ['-Hltn', `sport = :${port}`]).stdout).split(/\s+/)[2]
  const before = backlog()
  await request({ port })
  assert.equal(backlog(), before)
  assert.equal(await app.stop(), 0)
})
