const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const fs = require('node:fs')
const { dirname, join, relative } = require('node:path')
const { test } = require('node:test')
const { CTL, connectControl, ctl, shortFolder, startCtl } = require('../support/ctl')
const { folder, isRunning, run, until, write } = require('../support/launch')
const { load } = require('../support/load')
const { needs } = require('../support/needs')

const launcher = ({ throng, say }, { plugins = { reload: { settle: 0 } }, socket, ...options } = {}) =>
  throng({
    count: 2,
    worker: './server.js',
    plugins: Object.entries({ ...plugins, control: { socket } }).map(([name, given]) =>
      require(`thronged/${name}`)[name](given),
    ),
    master: (cluster) => cluster.on('started', () => say('started')),
    ...options,
  })

const server = ({ web }) => {
  function burnsCpu() {
    for (const end = Date.now() + 5; Date.now() < end; ) Math.sqrt(end)
  }
  web().on('request', ({ url }) => {
    if (url === '/burn') setInterval(burnsCpu, 10)
    if (url === '/grow') globalThis.kept = Array.from({ length: 200_000 }, (_, id) => ({ id }))
  })
}

async function start(t, data, temporary) {
  const dir = folder(t, { 'index.js': launcher, 'server.js': server }, data)
  const tmp = temporary ?? dir
  const app = run(t, [process.execPath, 'index.js'], { dir, env: { TMPDIR: tmp } })
  await app.line('started')
  await app.listening(data?.count ?? 2)
  const call = (...args) => ctl(t, tmp, args, { cwd: dir })
  const sockets = join(tmp, `thronged-${process.getuid()}`)
  const status = async () => JSON.parse((await call('status', '--json')).text)
  return Object.assign(app, { call, status, sockets, socket: () => join(sockets, fs.readdirSync(sockets)[0]) })
}

test('status shows each worker, a hung one as such, and the last crash', async (t) => {
  const app = await start(t)
  process.kill((await app.listening(2))[0].pid, 'SIGKILL')
  await app.listening(3)
  app.get('/spin').catch(() => {})
  const hung = Number((await app.line('spinning')).split(' ')[1])
  const { pid, workers, lastCrash } = await app.status()
  assert.equal(pid, app.pid)
  assert.deepEqual(
    workers.map(({ slot }) => slot),
    [0, 1],
  )
  for (const worker of workers) {
    assert.equal(worker.state, worker.pid === hung ? 'hung' : 'ready')
    assert.equal(worker.connections, worker.pid === hung ? null : 0)
    assert.equal(worker.restarts, Number(worker.id === 3))
    if (worker.pid !== hung) assert.ok(worker.memory > 2 ** 20)
    assert.equal(worker.release, app.dir)
  }
  assert.match(lastCrash.how, /SIGKILL/)
  const { text } = await app.call('status')
  assert.match(text, /^slot +pid +state +uptime +restarts +memory +cpu +loop +connections +requests +release$/m)
  assert.match(text, new RegExp(`^\\d +${hung} +hung `, 'm'))
  assert.ok(!text.includes('\x1b'))
  assert.match((await app.call('profile', String(workers.findIndex((one) => one.pid === hung)))).stderr, /is hung/)
})

test("status shows a hung worker's memory", { skip: needs('proc') }, async (t) => {
  const app = await start(t, { count: 1 })
  app.get('/spin').catch(() => {})
  await app.line('spinning')
  const [{ state, memory }] = (await app.status()).workers
  assert.equal(state, 'hung')
  assert.ok(memory > 2 ** 20)
})

test("reload shows each slot and waits, and a failure gives the successor's own error", async (t) => {
  const app = await start(t)
  const clients = load(t, app.port, { keptAlive: 1, slow: 0 })
  const good = await app.call('reload')
  assert.equal(good.code, 0)
  assert.match(good.text, /slot 0: worker 3 .* serves\n.*slot 1: worker 4 .* serves\nreloaded$/s)
  for (const file of ['server.js', 'index.js']) {
    app.write(file, '\nconst = 1')
    const bad = await app.call('reload')
    assert.equal(bad.code, 1)
    assert.match(bad.stderr, new RegExp(`^throngctl: reload abandoned: .*\\n.*${file}:2\\n[^]*SyntaxError`))
  }
  const { lastReload, workers } = await app.status()
  assert.deepEqual([lastReload.result, ...workers.map(({ restarts }) => restarts)], ['abandoned', 0, 0])
  assert.deepEqual(await clients.stop(), [])
})

test('reload says what to add where it is not listed; scale and stop wait', async (t) => {
  const app = await start(t, { plugins: {} })
  const refused = await app.call('reload')
  assert.deepEqual([refused.code, /add reload\(\)/.test(refused.stderr)], [1, true])
  for (const count of [3, 1]) {
    assert.equal((await app.call('scale', ` ${count}`)).code, 0)
    assert.deepEqual(
      (await app.status()).workers.map(({ state }) => state),
      Array(count).fill('ready'),
    )
  }
  const held = app.get('/held')
  await app.line('held by')
  const stopping = app.call('stop')
  await until(async () => (await app.status()).workers[0].state === 'stopping')
  app.open('release')
  assert.deepEqual([(await stopping).code, isRunning(app.pid), (await held).status], [0, false, 200])
  assert.deepEqual([await app.exitCode, fs.existsSync(app.sockets), (await app.call('status')).code], [0, false, 3])
})

test('interrupting a reload or a profile harms nothing, and leaves no file', async (t) => {
  const app = await start(t)
  for (const [args, line] of [
    [['reload'], 'slot 0'],
    [['profile', '--seconds', '200'], 'profiling'],
  ]) {
    const call = startCtl(t, app.dir, args)
    await call.line(line)
    call.signal('SIGINT')
    await call.exitCode
    await until(async () => (await app.status()).lastReload.result === 'reloaded')
  }
  assert.deepEqual(
    fs.readdirSync(app.dir).filter((name) => name.startsWith('slot')),
    [],
  )
  assert.equal((await app.call('profile', '--seconds', '0.1')).code, 0)
  assert.equal(app.stderr, '')
})

test('profile and heap save private files, and heartbeat spares the worker', async (t) => {
  const app = await start(t, { count: 1, plugins: { heartbeat: { timeout: 1500, interval: 100, stack: false } } })
  const saved = ({ text }) => {
    const path = join(app.dir, /^saved (.*)/m.exec(text)[1])
    assert.equal(fs.statSync(path).mode & 0o777, 0o600)
    return JSON.parse(fs.readFileSync(path, 'utf8'))
  }
  await app.get('/burn')
  const profile = await app.call('profile', '0', '--seconds', '0.5')
  assert.match(profile.text, /% +burnsCpu +\S+server\.js:\d+/)
  assert.ok(saved(profile).samples.length > 0)
  await app.get('/grow')
  assert.ok(saved(await app.call('heap')).snapshot.node_count > 200_000)
  assert.equal((await app.get()).json.id, 1)
  assert.match((await app.call('heap', '7')).stderr, /there is no slot 7/)
})

test("it finds this directory's cluster, else lists them, and removes a dead master's socket", async (t) => {
  const tmp = folder(t)
  const [one, other] = [await start(t, { count: 1 }, tmp), await start(t, { count: 1 }, tmp)]
  assert.deepEqual([(await one.status()).pid, (await other.status()).pid], [one.pid, other.pid])
  const unsure = await ctl(t, tmp, ['status'])
  assert.equal(unsure.code, 2)
  for (const { pid, dir } of [one, other]) assert.ok(unsure.stderr.includes(`--pid ${pid}  ${dir}`))
  assert.match((await ctl(t, tmp, ['status', '--pid', String(other.pid)])).text, new RegExp(`^master ${other.pid},`))
  other.signalAll('SIGKILL')
  await other.exitCode
  assert.match((await ctl(t, tmp, ['status'])).text, new RegExp(`^master ${one.pid},`))
  assert.equal(fs.readdirSync(one.sockets).length, 1)
})

test('a chosen socket is private too, and comes back', async (t) => {
  const socket = join(shortFolder(t), 'run/app.sock')
  const app = await start(t, { count: 1, socket })
  assert.equal(fs.statSync(socket).mode & 0o777, 0o600)
  assert.equal((await app.call('status', '--socket', relative(app.dir, socket))).code, 0)
  fs.rmSync(dirname(socket), { recursive: true })
  assert.equal((await app.call('wait', '--socket', socket)).code, 0)
  assert.equal((await app.call('status', '--socket', 'none.sock')).code, 3)
})

test('bad requests are refused, and harm nothing', async (t) => {
  const app = await start(t, { count: 1 })
  const requests = [
    'junk',
    'null',
    '[]',
    '{"command":"constructor"}',
    '{"command":"scale","count":-1}',
    '{"command":"scale"}',
    '{"command":"reload","from":7}',
    '{"command":"profile","seconds":1e9}',
    '{"command":"heap","slot":"__proto__"}',
  ]
  for (const request of [...requests.map((line) => `${line}\n`), 'x'.repeat(40_960)]) {
    const socket = await connectControl(app.socket())
    socket.write(request)
    assert.ok(JSON.parse(await socket.ended).error, request)
  }
  const silent = await Promise.all(Array.from({ length: 100 }, () => connectControl(app.socket())))
  assert.match(await silent[64].ended, /has 64 callers already, which is its limit/)
  const refused = await app.call('status')
  assert.deepEqual([refused.code, /has 64 callers already/.test(refused.stderr)], [1, true])
  await Promise.all(silent.map((socket) => socket.ended))
  assert.deepEqual(
    (await app.status()).workers.map(({ id }) => id),
    [1],
  )
  assert.equal(app.stderr, '')
})

for (const [fault, prepare, warning, skip] of [
  [
    'that others can write to',
    (path) => fs.chmodSync(fs.mkdirSync(path, { recursive: true }), 0o777),
    /other users can write/,
  ],
  ['that is a link', (path) => fs.symlinkSync('.', path), /is a link or a file/],
  [
    "of another user's",
    (path) => fs.chownSync(fs.mkdirSync(path, { recursive: true }), 1, 1),
    /belongs to another user/,
    needs('root'),
  ],
]) {
  test(`a folder ${fault} is refused by both sides, and the cluster runs on`, { skip }, async (t) => {
    const tmp = folder(t)
    prepare(join(tmp, `thronged-${process.getuid()}`))
    const app = await start(t, { count: 1 }, tmp)
    await app.line(warning)
    assert.match((await app.call('status')).stderr, warning)
    assert.equal((await app.get()).status, 200)
  })
}

test('with no writable folder there is a warning, and the cluster runs on', async (t) => {
  const app = await start(t, { count: 1 }, '/nonexistent')
  await app.line('throngctl cannot reach this cluster')
  assert.equal(await app.stop(), 0)
})

test('a chosen socket that cannot be opened is not blamed on TMPDIR', async (t) => {
  const app = await start(t, { count: 1, socket: `./${'long'.repeat(30)}.sock` })
  assert.match(await app.line('throngctl cannot reach'), /path may have; give control\(\) another socket$/)
})

test('a worker that identity() demoted cannot connect', { skip: needs('root', 'setuid') }, async (t) => {
  const dir = folder(t)
  const TMPDIR = shortFolder(t)
  for (const path of [dir, TMPDIR]) fs.chmodSync(path, 0o755)
  write(dir, 'index.js', ({ throng, say }) => {
    const sockets = `${process.env.TMPDIR}/thronged-0`
    const plugins = [require('thronged/control').control(), require('thronged/identity').identity({ user: 'nobody' })]
    throng({
      count: 1,
      plugins,
      master() {
        process.env.SOCKET = `${sockets}/${require('node:fs').readdirSync(sockets)[0]}`
      },
      worker: () =>
        require('node:net')
          .connect(process.env.SOCKET, () => say('got in'))
          .on('error', ({ code }) => say('got', code)),
    })
  })
  assert.equal(await run(t, [process.execPath, 'index.js'], { dir, env: { TMPDIR } }).line('got'), 'got EACCES')
})

test('it uses colour on a terminal', { skip: needs('script') }, async (t) => {
  const app = await start(t, { count: 1 })
  const env = { PATH: process.env.PATH, TMPDIR: app.dir, TERM: 'xterm-256color' }
  const shown = execFileSync('script', ['-qc', `'${process.execPath}' '${CTL}' status`, '/dev/null'], {
    env,
    cwd: app.dir,
  })
  assert.ok(String(shown).includes('\x1b[32mready'))
})

test('a mistake gets one line and exit 2', async (t) => {
  const dir = folder(t)
  const mistakes = [
    '',
    'stats',
    'scale',
    'scale two',
    'scale -1',
    'scale +1',
    'scale 2000',
    'stop now',
    'status --jsn',
    'reload --json',
    'profile --seconds 0',
    'status --pid x',
    'stop --pid=',
    'heap 0 1',
    'wait --timeout soon',
    'stop --timeout 5s',
    'list --pid 1',
    'stack first',
    'stop --app=',
    'stop --app a.js --pid 1',
  ]
  for (const typed of mistakes) {
    const { code, text } = await ctl(t, dir, typed.split(' ').filter(Boolean))
    assert.deepEqual([typed, code, /^throngctl: [^\n]+$/.test(text)], [typed, 2, true])
  }
  assert.match((await ctl(t, dir, ['--help'])).text, /^Usage: throngctl/)
})
