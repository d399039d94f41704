// Which cluster throngctl takes, where the socket is, and `list` and `wait`.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const fs = require('node:fs')
const { createServer } = require('node:net')
const { join } = require('node:path')
const { test } = require('node:test')
const { CTL, ctl, shortFolder, startCtl } = require('../support/ctl')
const { folder, isRunning, run, until, write } = require('../support/launch')
const { needs } = require('../support/needs')

const SOCKETS = `thronged-${process.getuid()}`

const main = ({ throng, web, gate, say }, { gated, crash, reload } = {}) =>
  throng({
    count: 1,
    respawn: { delay: 20, giveUpAfter: 300 },
    plugins: [
      require('thronged/control').control(),
      ...(reload ? [require('thronged/reload').reload({ settle: 0 })] : []),
    ],
    worker() {
      say('booted')
      const listen = () => (crash ? process.exit(7) : web())
      // It returns at once, so the worker is presumed ready before it listens.
      if (gated) gate('database').then(listen)
      else listen()
    },
  })

function start(t, tmp, { files, data, entry = 'index.js', flags = [], env, ...options } = {}) {
  const dir = options.dir ?? folder(t, { [entry]: main, ...files }, data)
  return run(t, [process.execPath, ...flags, entry], { dir, ...options, env: { TMPDIR: tmp, ...env } })
}

async function serving(...args) {
  const app = start(...args)
  await app.listening()
  return app
}

test("it never acts on another app's cluster, and names the one that it takes from elsewhere", async (t) => {
  const tmp = folder(t)
  const files = { 'package.json': '{}', 'api/lib/db.js': '', 'jobs/index.js': '', 'api/b/package.json': '{}' }
  const a = await serving(t, tmp, { entry: 'api/index.js', files })
  const call = (cwd, args, env) => ctl(t, tmp, args, { cwd, env })
  const b = folder(t, { 'bare/worker.js': '', 'package/package.json': '{}', 'package/logs/x': '' })
  fs.mkdirSync(join(b, 'deploy'))
  fs.symlinkSync('../package', join(b, 'deploy/current'))

  const others = ['bare', 'package', 'package/logs', 'deploy'].map((name) => join(b, name))
  for (const cwd of [...others, join(a.dir, 'jobs'), join(a.dir, 'api/b')]) {
    // A program that runs throngctl in another folder leaves its own PWD set.
    const { code, stderr } = await call(cwd, ['stop'], { PWD: a.dir })
    assert.deepEqual([cwd, code, stderr.includes(`--pid ${a.pid}  ${a.dir}`)], [cwd, 3, true])
  }
  for (const cwd of [a.dir, join(a.dir, 'api/lib')]) {
    const { code, stderr } = await call(cwd, ['wait'])
    assert.deepEqual([cwd, code, stderr], [cwd, 0, ''])
  }
  const notice = `throngctl: using the cluster in ${a.dir} (pid ${a.pid})\n`
  for (const [cwd, args, env] of [
    [others[0], ['scale', '1', '--pid', `${a.pid}`]],
    [others[0], ['wait'], { MAINPID: a.pid }],
    [tmp, ['stop']],
  ]) {
    const { code, stderr } = await call(cwd, args, env)
    assert.deepEqual([args, code, stderr], [args, 0, notice])
  }
  assert.equal(isRunning(a.pid), false)
})

test("a shell that has stayed in an earlier release finds its cluster, and one in a deleted folder no other's", async (t) => {
  const dir = folder(
    t,
    { 'all/1/index.js': main, 'all/2/index.js': main, 'all/3/index.js': main, 'gone/x': '' },
    { reload: true },
  )
  const current = join(dir, 'current')
  fs.symlinkSync('all/1', current)
  const app = await serving(t, dir, { dir, entry: join(current, 'index.js'), cwd: '/' })
  for (const release of ['all/2', 'all/3']) {
    fs.rmSync(current)
    fs.symlinkSync(release, current)
    const { code, stderr } = await ctl(t, dir, ['reload'], { cwd: current, env: { PWD: current } })
    assert.deepEqual([code, stderr], [0, ''])
  }
  assert.equal((await ctl(t, dir, ['wait'], { cwd: join(dir, 'all/2') })).text, 'serving')
  const script = 'cd gone && rm -r ../gone && exec "$@" stop'
  const deleted = run(t, ['sh', '-c', script, 'sh', process.execPath, CTL], { dir })
  assert.deepEqual([await deleted.exitCode, isRunning(app.pid)], [3, true])
  assert.match(deleted.stderr, /the current folder, which has been deleted/)
})

test('a master that was started inside a link with no PWD is found through that link, and refuses to reload its old release', async (t) => {
  const dir = folder(t, { 'releases/1/index.js': main, 'releases/2/index.js': main }, { reload: true })
  const [current, next] = [join(dir, 'current'), join(dir, 'releases/2')]
  fs.symlinkSync('releases/1', current)
  await serving(t, dir, { dir, cwd: current })
  fs.rmSync(current)
  fs.symlinkSync('releases/2', current)
  const unlinked = await ctl(t, dir, ['reload'], { cwd: next })
  assert.deepEqual([unlinked.code, /by its full path through the link/.test(unlinked.stderr)], [3, true])
  const linked = await ctl(t, dir, ['reload'], { cwd: current, env: { PWD: current } })
  assert.deepEqual([linked.code, linked.stderr.includes(`as node ${current}/index.js`)], [1, true])
})

test('the socket is in $RUNTIME_DIRECTORY if that can be used, it comes back, and list shows each cluster', async (t) => {
  const [tmp, runtime] = [folder(t), folder(t)]
  const env = { RUNTIME_DIRECTORY: `${runtime}:/nonexistent` }
  const list = async () => JSON.parse((await ctl(t, tmp, ['list', '--json'], { env })).text)
  const one = await serving(t, tmp, { env })
  const other = await serving(t, tmp, { env: { RUNTIME_DIRECTORY: '/nonexistent' } })
  for (const [app, parent] of [
    [one, runtime],
    [other, tmp],
  ]) {
    assert.match(fs.readdirSync(join(parent, SOCKETS)).join(), new RegExp(`^${app.pid}-\\w+\\.sock$`))
    fs.rmSync(join(parent, SOCKETS), { recursive: true })
  }
  const deletedAt = Date.now()
  await until(() => [runtime, tmp].every((parent) => fs.existsSync(join(parent, SOCKETS))))
  assert.ok(Date.now() - deletedAt < 5000)
  await until(async () => (await list()).length >= 2)
  const [listed, { text }] = [await list(), await ctl(t, tmp, ['list'], { env })]
  for (const app of [one, other]) {
    const { folder, workers, uptime } = listed.find(({ pid }) => pid === app.pid)
    assert.deepEqual([folder, workers, uptime > 0], [app.dir, 1, true])
    assert.match(text, new RegExp(`^${app.pid} +${app.dir} +1 +\\d+s$`, 'm'))
    assert.deepEqual([await app.stop(), app.stderr], [0, ''])
  }
  assert.deepEqual([fs.existsSync(join(runtime, SOCKETS)), fs.existsSync(join(tmp, SOCKETS))], [false, false])
})

for (const length of [60, 200]) {
  test(`it works with a TMPDIR of ${length} characters behind a symlink`, async (t) => {
    const parent = shortFolder(t)
    const real = join(parent, 'r'.repeat(150))
    const tmp = `${parent}/`.padEnd(length, 't')
    fs.mkdirSync(real)
    fs.symlinkSync(real, tmp)
    const app = await serving(t, tmp)
    assert.equal((await ctl(t, real, ['wait'], { cwd: app.dir })).text, 'serving')
    assert.equal((await ctl(t, tmp, ['stop'], { cwd: app.dir })).text, 'stopped')
    assert.deepEqual([await app.exitCode, app.stderr, fs.readdirSync(real)], [0, '', []])
  })
}

test('wait lasts until the cluster exists and a worker listens', async (t) => {
  const dir = folder(t, { 'index.js': main }, { gated: true })
  const waiting = startCtl(t, dir, ['wait'])
  const absent = await ctl(t, dir, ['wait', '--timeout', '30'])
  assert.equal(absent.code, 3)
  assert.match(absent.stderr, /did you mean 30s\?\n.*did not serve within 30 ms: no cluster runs/)
  const app = start(t, dir, { dir })
  await app.line('booted')
  const early = await ctl(t, dir, ['wait', '--timeout', '0'])
  assert.deepEqual([early.code, waiting.lines], [1, []])
  assert.match(early.stderr, /its workers are still starting/)
  app.open('database')
  assert.deepEqual([await waiting.exitCode, waiting.lines], [0, ['serving']])
})

test('wait fails when the master gives up, with the last crash', async (t) => {
  const tmp = folder(t)
  const app = start(t, tmp, { data: { gated: true, crash: true } })
  const waiting = startCtl(t, tmp, ['wait', '--pid', `${app.pid}`])
  await waiting.line('using the cluster')
  app.open('database')
  assert.deepEqual([await waiting.exitCode, await app.exitCode], [1, 1])
  assert.match(waiting.stderr, /the cluster stopped before it served: worker \d+ exited with code 7/)
  const late = await ctl(t, tmp, ['wait', '--pid', `${app.pid}`])
  assert.deepEqual([late.code, late.stderr.includes(`process ${app.pid} has exited`)], [1, true])
})

/** Answers as the first released master does, which has no `wait`. */
async function earlierMaster(t, sockets, hello) {
  const status = { pid: hello.pid, uptime: 5000, count: 1, workers: [{ slot: 0, state: 'ready' }] }
  const server = createServer((socket) =>
    socket.on('data', (line) => {
      const result = { hello, status, reload: null }[JSON.parse(line).command]
      socket.end(`${JSON.stringify(result === undefined ? { error: 'the command must be one of' } : { result })}\n`)
    }),
  )
  fs.mkdirSync(sockets, { mode: 0o700 })
  await once(server.listen(join(sockets, `${hello.pid}-abc123.sock`)), 'listening')
  t.after(() => server.close())
}

test('it finds, lists and waits for a master of an earlier version', async (t) => {
  const [tmp, dir] = [shortFolder(t), folder(t, { 'index.js': '' })]
  await earlierMaster(t, join(tmp, SOCKETS), { pid: process.pid, entry: join(dir, 'index.js'), folders: [dir, dir] })
  const call = (...args) => ctl(t, tmp, args, { cwd: dir, env: { RUNTIME_DIRECTORY: dir } })
  assert.match((await call('list')).text, new RegExp(`^${process.pid} +${dir} +1 +5s$`, 'm'))
  const { code, stderr } = await call('wait')
  assert.deepEqual([code, /cannot tell whether its ready workers listen/.test(stderr)], [0, true])

  // It was started in a release with no PWD, and the link has been switched since.
  const current = join(tmp, 'current')
  fs.symlinkSync(folder(t), current)
  const switched = await ctl(t, tmp, ['reload', '--pid', `${process.pid}`], { cwd: current, env: { PWD: current } })
  assert.deepEqual(
    [switched.code, /restart it by its full path/.test(switched.stderr), (await call('reload')).code],
    [1, true, 0],
  )
})

test("root reaches another user's cluster from its folder, and says whose it is", {
  skip: needs('root', 'setuid'),
}, async (t) => {
  const [tmp, dir] = [shortFolder(t), folder(t)]
  for (const path of [tmp, dir]) fs.chmodSync(path, 0o777)
  write(dir, 'index.js', ({ throng, say }) => {
    const plugins = [require('thronged/control').control()]
    // The checkout may be closed to that user, so the master gives up root only once it has loaded its code.
    plugins.unshift({ name: 'demote', master: () => process.setuid(1) })
    throng({ count: 0, plugins, master: () => setInterval(say, 100, 'running'), worker() {} })
  })
  const app = start(t, tmp, { dir })
  await app.line('running')
  const here = await ctl(t, tmp, ['status'], { cwd: dir })
  assert.equal(here.code, 0)
  assert.match(here.stderr, new RegExp(`using the cluster in ${dir} \\(pid ${app.pid}, of (user \\w+|uid 1)\\)`))
  const elsewhere = await ctl(t, tmp, ['status'])
  assert.equal(elsewhere.code, 3)
  assert.match(elsewhere.stderr, new RegExp(`--pid ${app.pid} .* \\((user \\w+|uid 1)\\)`))
})

test('under node --permission with nothing to write to, only control is lost', async (t) => {
  const has = (flag) => process.allowedNodeEnvironmentFlags.has(flag)
  const flags = [has('--permission') ? '--permission' : '--experimental-permission', '--allow-fs-read=*']
  flags.push('--allow-child-process', ...['--allow-net'].filter(has))
  const tmp = shortFolder(t)
  const app = await serving(t, tmp, { flags })
  await app.line(/throngctl cannot reach this cluster: .*under node --permission/)
  assert.deepEqual([(await app.get()).status, await app.stop()], [200, 0])
  const allowed = await serving(t, tmp, { flags: [...flags, `--allow-fs-write=${tmp}`] })
  const call = (...args) => ctl(t, tmp, args, { cwd: allowed.dir })
  assert.match((await call('profile', '--seconds', '0.1')).text, /worker 1 cannot do that/)
  assert.deepEqual([(await call('status')).code, (await allowed.get()).json.id, (await call('stop')).code], [0, 1, 0])
})
