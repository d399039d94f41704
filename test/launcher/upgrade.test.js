// `npm update`, and then a reload: master and workers are of different versions.
const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { ROOT, folder, run } = require('../support/launch')
const { load } = require('../support/load')
const { needs } = require('../support/needs')
const { ctl, shortFolder } = require('../support/ctl')

/**
 * Each released commit, and whether it has control and reload's `check`. Each is built with this checkout's packages, which
 * include @jridgewell/sourcemap-codec for the build of 6d8d72d alone.
 */
const RELEASES = { b34a36b: false, '6d8d72d': true, '1c65c1e': true }

const source = ({ throng, web, say }, { hasControl } = {}) =>
  throng({
    count: 2,
    grace: '20s',
    plugins: [
      require('thronged/reload').reload({ settle: 0, ...(hasControl && { check: '/' }) }),
      require('thronged/heartbeat').heartbeat({ interval: 100, timeout: '2s' }),
      ...(hasControl ? [require('thronged/control').control()] : []),
    ],
    master: (cluster) => cluster.on('exit', ({ id }) => say('exit', id)).on('started', () => say('started')),
    worker(_id, _disconnect, self) {
      globalThis.version = require.resolve('thronged')
      self.onStop(() => say('hook', self.signal.reason.cause))
      web()
    },
  })

/** A copy of the package, built from the source that `fill` puts there. */
function packageOf(t, fill) {
  const dir = folder(t)
  fs.rmSync(join(dir, 'node_modules'), { recursive: true })
  fs.symlinkSync(join(ROOT, 'node_modules'), join(dir, 'node_modules'))
  fill(dir)
  execFileSync(process.execPath, ['.build.js'], { cwd: dir })
  return dir
}

async function start(t, version, data) {
  const dir = folder(t, { 'index.js': source }, data)
  const link = join(dir, 'node_modules/thronged')
  const install = (target) => {
    fs.rmSync(link)
    fs.symlinkSync(target, link)
  }
  install(version)
  // The master of 6d8d72d has no control socket under a long TMPDIR.
  const TMPDIR = shortFolder(t)
  const app = run(t, [process.execPath, 'index.js'], { dir, env: { LAUNCHER: link, TMPDIR } })
  await app.line('started')
  await app.listening(2)
  return Object.assign(app, { install, call: (...args) => ctl(t, TMPDIR, args, { cwd: dir }) })
}

for (const [commit, hasControl] of Object.entries(RELEASES)) {
  test(`workers of this version serve, beat and stop under a master of ${commit}`, {
    skip: needs('history'),
  }, async (t) => {
    const released = packageOf(t, (dir) => {
      execFileSync('tar', ['-xf', '-', '-C', dir], {
        input: execFileSync('git', ['-C', ROOT, 'archive', commit], { maxBuffer: 1e8 }),
      })
    })
    const app = await start(t, released, { hasControl })
    assert.ok((await app.get()).json.version.startsWith(released))
    const clients = load(t, app.port)
    app.install(ROOT)
    if (hasControl) {
      const { code, text } = await app.call('reload')
      assert.equal(code, 0, text)
      assert.doesNotMatch(text, /has not answered/)
    } else app.signal('SIGUSR2')
    await app.line(/^exit/, 2)
    await clients.more()
    assert.deepEqual(await clients.stop(), [])
    assert.equal((await app.get()).json.version, join(ROOT, 'dist/index.js'))
    assert.equal(app.stderr, '')
    if (hasControl) {
      const { workers } = JSON.parse((await app.call('status', '--json')).text)
      const answers = workers.map(({ id, state, connections }) => `${id} ${state} ${typeof connections}`)
      assert.deepEqual(answers, ['3 ready number', '4 ready number'])
    }

    await assert.rejects(app.get('/spin'))
    await app.line(/at spin \(/)
    await app.listening(5)
    const reply = app.get('/held')
    await app.line('held by')
    app.signal('SIGTERM')
    await app.line('hook stop')
    app.open('release')
    assert.equal((await reply).status, 200)
    assert.equal(await app.exitCode, 0)
    assert.equal(app.matching('was killed').length, 1)
    assert.equal(app.matching('hook stop').length, 2)
  })
}

for (const [newer, numbers] of [
  ['worker', /speaks protocol 99 and the master's 1/],
  ['master', /speaks protocol 1 and the master's 99/],
]) {
  test(`a ${newer} of another protocol abandons the reload, with the reason`, async (t) => {
    const future = packageOf(t, (dir) => {
      for (const name of ['package.json', 'tsconfig.json', '.build.js', 'src']) {
        fs.cpSync(join(ROOT, name), join(dir, name), { recursive: true })
      }
      const file = join(dir, 'src/protocol.ts')
      fs.writeFileSync(file, fs.readFileSync(file, 'utf8').replace(/PROTOCOL = 1\b/, 'PROTOCOL = 99'))
    })
    const app = await start(t, newer === 'master' ? future : ROOT)
    const clients = load(t, app.port)
    app.install(newer === 'master' ? ROOT : future)
    app.signal('SIGUSR2')
    const line = await app.line('reload abandoned')
    assert.match(line, numbers)
    assert.match(line, /needs a restart.*the 2 old workers keep serving/)
    assert.deepEqual(await clients.stop(), [])
    assert.equal(app.matching(/^listening/).length, 2)
  })
}
