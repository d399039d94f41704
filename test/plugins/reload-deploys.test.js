// A reload's outcome is true: of the release that serves, of a late crash, and of a machine with no room.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { ROOT, folder, run, until, write } = require('../support/launch')
const { load } = require('../support/load')

/** SIGWINCH reloads as throngctl does, from the folder that the file `from` names. */
const launcher = ({ throng, say }, { reload: settings, count = 1, others = [] } = {}) => {
  const { existsSync, readFileSync } = require('node:fs')
  const reload = require('thronged/reload').reload({ settle: 0, ...settings })
  const file = `${process.env.APP_DIR}/from`
  const refuseSuccessors = (cluster) =>
    cluster.beforeFork(({ tag }) => {
      if (tag) throw new Error('no successors')
    })
  const plugins = { guard: require('thronged/guard').guard(), refusing: { name: 'refusing', master: refuseSuccessors } }
  throng({
    count,
    worker: './server.js',
    plugins: [...others.map((name) => plugins[name]), reload],
    master(cluster) {
      cluster.on('started', () => say('started')).on('fork', () => say('alive', cluster.workers().length))
      reload.reloader.progress.on('step', (text) => say('step', text))
      process.on('SIGTTIN', () => cluster.scale(cluster.count + 1))
      process.on('SIGWINCH', () => {
        reload.reloader.now(existsSync(file) ? readFileSync(file, 'utf8') : undefined).then(
          () => say('done'),
          (error) => say('done', error.message),
        )
        say('asked')
      })
    },
  })
}

const server = ({ web, gate, say }, { version, fault }) => {
  globalThis.version = version
  if (fault === 'boot') throw new Error('broken')
  if (fault === 'slow') return gate(say('booting', process.pid) ?? 'boot').then(() => web())
  web().on('request', ({ url }) => {
    if (url === '/crash') throw new Error('late')
    if (url === '/thread') new (require('node:worker_threads').Worker)(`${__dirname}/thread.js`)
  })
}

/** Starts `node index.js` inside the link `current`, with a $PWD unless `pwd` is false. */
async function start(
  t,
  data = {},
  { pwd = true, link = 'current', releases = 'releases', fullPath, installs, flags = [] } = {},
) {
  const dir = folder(t)
  const current = join(dir, link)
  const release = (version) => join(dir, releases, String(version))
  const deploy = (version, fault) => {
    write(release(version), 'index.js', launcher, data)
    write(release(version), 'server.js', server, { version, fault })
    write(release(version), 'thread.js', "console.log('the thread runs')")
    write(release(version), 'package.json', '{ "name": "shop" }')
    for (const name of installs ? ['dist', 'package.json'] : [])
      fs.cpSync(join(ROOT, name), join(release(version), 'node_modules/thronged', name), { recursive: true })
    fs.mkdirSync(join(current, '..'), { recursive: true })
    fs.symlinkSync(release(version), `${current}.next`)
    fs.renameSync(`${current}.next`, current)
  }
  deploy(1)
  const [cwd, entry] = fullPath ? ['/', join(current, 'index.js')] : [current, 'index.js']
  const app = run(t, [process.execPath, ...flags, entry], { dir, cwd, env: pwd ? { PWD: cwd } : {} })
  await Promise.all([app.line('started'), app.listening(data.count ?? 1)])
  let reloads = 0
  const reload = (from) => {
    if (from) app.write('from', from)
    app.signal('SIGWINCH')
    return app.line(/^done/, ++reloads)
  }
  return { app, current, release, deploy, reload, version: async () => (await app.get()).json.version }
}

test('with no $PWD, a switched link fails the reload, which says how to start the app', async (t) => {
  const { current, release, deploy, reload, version } = await start(t, {}, { pwd: false })
  assert.equal(await reload(), 'done')
  deploy(2)
  for (const from of [undefined, '/', release(1), release(2), current]) {
    const outcome = await reload(from)
    assert.ok(outcome.includes(`as node ${current}/index.js`), outcome)
    assert.match(outcome, /abandoned.*the old worker keeps serving$/)
  }
  assert.equal(await version(), 1)
})

test('with the releases beside the link, an app that was started through it reloads from any of them', async (t) => {
  const { current, release, deploy, reload, version } = await start(t, {}, { releases: '.', fullPath: true })
  deploy(2)
  assert.deepEqual([await reload(current), await version()], ['done', 2])
  deploy(3)
  assert.deepEqual([await reload(release(1)), await version()], ['done', 3])
})

test('a link that is too far away to be found fails the reload, and another app beside this one does not', async (t) => {
  const { app, current, release, deploy, reload, version } = await start(
    t,
    {},
    { pwd: false, link: 'far/away/current' },
  )
  deploy(2)
  for (const from of [current, release(2)])
    assert.match(await reload(from), /holds another release.*start it by the full path/)
  app.write('releases/2/package.json', '{ "name": "blog" }')
  assert.deepEqual([await reload(release(2)), await version()], ['done', 1])
})

test('files that were overwritten in place are reloaded, wherever an unused link leads', async (t) => {
  const { app, deploy, reload, version } = await start(t, {}, { pwd: false })
  deploy(2)
  app.write('releases/1/server.js', server, { version: 3 })
  assert.deepEqual([await reload(), await version()], ['done', 3])
})

test('a thread starts after the first release has been deleted', async (t) => {
  const { app, release, deploy, reload } = await start(t, {}, { installs: true })
  deploy(2)
  assert.equal(await reload(), 'done')
  fs.rmSync(release(1), { recursive: true })
  await app.get('/thread')
  await app.line('the thread runs')
})

test('a crash during probation puts every slot back, also one that was added meanwhile', async (t) => {
  const { app, deploy, reload, version } = await start(t, { count: 2, reload: { probation: '1h' } })
  deploy(2)
  const outcome = reload()
  await app.line('on probation')
  app.signal('SIGTTIN')
  assert.equal((await app.listening(5))[4].version, 2)
  await assert.rejects(app.get('/crash'))
  assert.match(
    await outcome,
    /abandoned: worker \d .*Error: late\) after it had taken over; every slot is back on \S+1$/,
  )
  assert.deepEqual(await Promise.all(Array.from({ length: 12 }, version)), Array(12).fill(1))
})

test('an error that guard catches ends the probation, as the crash would have', async (t) => {
  const { app, deploy, reload, version } = await start(t, { others: ['guard'], reload: { probation: '1h' } })
  deploy(2)
  const outcome = reload()
  await app.line('on probation')
  await until(async () => (await version()) === 2)
  await app.get('/crash')
  assert.match(await outcome, /abandoned: a request threw an error in worker 2 .*; every slot is back on \S+1$/)
  assert.equal(await version(), 1)
})

test('a slot that is added during a short batch gets the new release too', async (t) => {
  const { app, deploy, reload } = await start(t, { reload: { batch: Infinity } })
  deploy(2, 'slow')
  const outcome = reload()
  await app.line('booting')
  app.signal('SIGTTIN')
  assert.equal((await app.listening(2))[1].version, 1)
  app.open('boot')
  assert.equal(await outcome, 'done')
  assert.equal(app.matching(/^step slot 1: worker \d+ .* serves/).length, 1)
})

test("an earlier plugin's beforeFork hook that throws abandons the reload", async (t) => {
  const { reload } = await start(t, { others: ['refusing'] })
  assert.match(await reload(), /abandoned: .*no successors.*the old worker keeps serving$/)
})

test('a second reload waits for the probation to end, and a stop ends it at once', async (t) => {
  const { app, deploy, reload } = await start(t, { reload: { probation: 1000 } })
  deploy(2)
  const first = reload()
  await app.line('on probation')
  deploy(3)
  const second = reload()
  assert.equal(await first, 'done')
  await app.line('on probation', 2)
  app.signal('SIGTERM')
  assert.match(await second, /abandoned: the cluster is stopping/)
  assert.deepEqual([await app.exitCode, app.stderr], [0, ''])
  assert.deepEqual(
    (await app.listening()).map((worker) => worker.version),
    [1, 2, 3],
  )
})

test('with surge 0 and one worker, clients wait, and a failed release gives way to the last good one', async (t) => {
  const { app, deploy, reload, version } = await start(t, { reload: { surge: 0, check: '/' } })
  const clients = load(t, app.port, { keptAlive: 2, slow: 1 })
  deploy(2)
  assert.deepEqual([await reload(), await version()], ['done', 2])
  deploy(3, 'boot')
  assert.match(await reload(), /Error: broken\) before it was ready; every slot is back on \S+2$/)
  assert.equal(await version(), 2)
  assert.deepEqual(await clients.stop(), [])
  assert.deepEqual(app.matching(/^alive/), Array(4).fill('alive 1'))
})

test('with surge 0, files overwritten by a broken release are not said to serve', async (t) => {
  const { app, reload } = await start(t, { reload: { surge: 0 } })
  app.write('releases/1/server.js', server, { fault: 'boot' })
  assert.match(await reload(), /the old release is no longer on disk.*no worker is ready in slot 0$/)
})

for (const ending of ['reloaded', 'abandoned']) {
  test(`a reload that is ${ending} says that the kernel killed an old worker, and names surge: 0`, async (t) => {
    const { app, deploy, reload } = await start(t)
    deploy(2, 'slow')
    const outcome = reload()
    const successor = Number((await app.line('booting')).split(' ')[1])
    process.kill((await app.listening())[0].pid, 'SIGKILL')
    await app.line(/worker 1 .* was killed/)
    if (ending === 'reloaded') app.open('boot')
    else process.kill(successor, 'SIGKILL')
    const cost = /1 old worker died during the reload \(worker 1 was killed by SIGKILL.*set surge: 0$/
    if (ending === 'abandoned')
      return assert.match(await outcome, new RegExp(`no old worker is serving; ${cost.source}`))
    assert.equal(await outcome, 'done')
    assert.match(await app.line(/^step the new code serves/), cost)
    assert.match(await app.line(/^thronged: the new code serves/), cost)
  })
}

test('under --permission, a reload follows the link', async (t) => {
  const permission = process.allowedNodeEnvironmentFlags.has('--permission')
    ? '--permission'
    : '--experimental-permission'
  const net = process.allowedNodeEnvironmentFlags.has('--allow-net') ? ['--allow-net'] : []
  const temp = fs.realpathSync(require('node:os').tmpdir())
  const reads = [ROOT, `${temp}/thronged-test-`].map((path) => `--allow-fs-read=${path}*`)
  const { deploy, reload, version } = await start(
    t,
    {},
    { flags: [permission, '--allow-child-process', ...net, ...reads] },
  )
  deploy(2)
  assert.deepEqual([await reload(), await version()], ['done', 2])
})

test("Node's own use of a reload signal gets one warning", async (t) => {
  const { app } = await start(t, { count: 2 }, { flags: ['--heapsnapshot-signal', 'SIGUSR2', '--report-on-signal'] })
  assert.equal(await app.stop(), 0)
  assert.match(
    app.stderr,
    /^thronged: --heapsnapshot-signal uses SIGUSR2 and --report-on-signal uses SIGUSR2, which also starts a reload.*\n$/,
  )
})
