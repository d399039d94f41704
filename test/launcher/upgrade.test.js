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
/** The release to which a master of this version can be rolled back. */
const PREVIOUS = '1c65c1e'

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
  return Object.assign(app, { install, TMPDIR, call: (...args) => ctl(t, TMPDIR, args, { cwd: dir }) })
}

/** Starts the package in the folder `master`, and reloads to the one in `workers`. */
async function servesBeatsAndStops(t, { master, workers, hasControl }) {
  const app = await start(t, master, { hasControl })
  assert.ok((await app.get()).json.version.startsWith(master))
  const clients = load(t, app.port)
  app.install(workers)
  if (hasControl) {
    const { code, text } = await app.call('reload')
    assert.equal(code, 0, text)
    assert.doesNotMatch(text, /has not answered/)
  } else app.signal('SIGUSR2')
  await app.line(/^exit/, 2)
  await clients.more()
  assert.deepEqual(await clients.stop(), [])
  assert.equal((await app.get()).json.version, join(workers, 'dist/index.js'))
  assert.equal(app.stderr, '')
  if (hasControl) {
    const status = JSON.parse((await app.call('status', '--json')).text)
    const answers = status.workers.map(({ id, state, connections }) => `${id} ${state} ${typeof connections}`)
    assert.deepEqual(answers, ['3 ready number', '4 ready number'])
    assert.deepEqual(
      status.workers.map(({ requests }) => requests),
      workers === ROOT ? [0, 0] : [null, null],
    )
    if (master === ROOT) assert.match((await app.call('stack')).text, /^worker 3 /)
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
}

const EARLIER = /this master runs an earlier thronged, which cannot/

async function saysWhatItsMasterCannotDo(t, released) {
  const app = await start(t, released, { hasControl: true })
  const typed = ['status', 'status --json', 'list', 'stack', 'wait --app index.js', 'profile --seconds 0.1']
  const calls = await Promise.all(typed.map((line) => app.call(...line.split(' '))))
  assert.deepEqual(
    calls.map(({ code }) => code),
    [0, 0, 0, 1, 0, 0],
  )
  const [status, json, list, stack] = calls
  assert.match(status.text, /^slot +pid.*\n0 +\d+ .*\n1 +\d+ /m)
  const { slots, events, workers } = JSON.parse(json.text)
  assert.deepEqual([slots, events, workers[0].requests], [null, null, null])
  assert.match(list.text, new RegExp(`^${app.pid} `, 'm'))
  const reload = await app.call('reload')
  assert.equal(reload.code, 0)
  for (const { stderr } of [status, stack, reload]) assert.match(stderr, EARLIER)
  assert.deepEqual([(await app.call('stop')).code, await app.exitCode], [0, 0])
}

async function obeysThrongctlOf(t, released) {
  const app = await start(t, ROOT, { hasControl: true })
  const program = join(released, require(join(released, 'package.json')).bin.throngctl)
  for (const [typed, expected] of [
    ['status', /^0 +\d+ +ready .*\n1 +\d+ +ready /m],
    ['scale 1', /scaled to 1 worker/],
    ['reload', /reloaded$/],
    ['profile --seconds 0.1', /^saved /m],
    ['stop', /stopped/],
  ]) {
    const call = run(t, [process.execPath, program, ...typed.split(' ')], { dir: app.dir, env: { TMPDIR: app.TMPDIR } })
    assert.deepEqual([await call.exitCode, call.stderr], [0, ''])
    assert.match(call.lines.join('\n'), expected)
  }
}

for (const [commit, hasControl] of Object.entries(RELEASES)) {
  test(`the release ${commit} beside this version`, { skip: needs('history') }, async (t) => {
    const released = packageOf(t, (dir) => {
      execFileSync('tar', ['-xf', '-', '-C', dir], {
        input: execFileSync('git', ['-C', ROOT, 'archive', commit], { maxBuffer: 1e8 }),
      })
    })
    await t.test(`workers of this version serve, beat and stop under a master of ${commit}`, (t) =>
      servesBeatsAndStops(t, { master: released, workers: ROOT, hasControl }),
    )
    if (!hasControl) return
    await t.test(`this throngctl works with a master of ${commit}, and says what that cannot do`, (t) =>
      saysWhatItsMasterCannotDo(t, released),
    )
    await t.test(`the throngctl of ${commit} works with a master of this version`, (t) => obeysThrongctlOf(t, released))
    if (commit !== PREVIOUS) return
    await t.test(`workers of ${commit} serve, beat and stop under a master of this version`, (t) =>
      servesBeatsAndStops(t, { master: ROOT, workers: released, hasControl }),
    )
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
