const assert = require('node:assert/strict')
const { once } = require('node:events')
const fs = require('node:fs')
const { test } = require('node:test')
const { setTimeout: sleep } = require('node:timers/promises')
const { isRefused } = require('../support/client')
const { launch, until, isRunning } = require('../support/launch')
const { needs } = require('../support/needs')

const trapping = ({ throng, web, say, spin }, { grace }) =>
  throng({
    count: 1,
    grace: grace ?? Infinity,
    master: () => process.on('SIGHUP', () => say('master alive')).on('SIGWINCH', () => process.exit(7)),
    worker() {
      web()
      const trap = () => spin(say('trapped'))
      process.on('SIGTERM', trap).on('SIGINT', trap)
    },
  })

test('a worker that traps the signal and spins is killed at grace', async (t) => {
  const app = launch(t, trapping, { data: { grace: 1000 } })
  const [{ pid }] = await app.listening()
  assert.equal(await app.stop(), 1)
  assert.match(app.stderr, new RegExp(`worker 1 \\(slot 0, pid ${pid}\\) was killed by SIGKILL: it was still running`))
})

test('repeated SIGTERMs and a doubled Ctrl-C never hurry a stop, but a later SIGINT does', async (t) => {
  const app = launch(t, trapping, { data: {} })
  const [{ pid }] = await app.listening()
  app.signal('SIGINT')
  app.signal('SIGINT')
  await app.line('trapped')
  // The second that makes a SIGINT a deliberate one.
  await sleep(1100)
  app.signal('SIGTERM')
  app.signal('SIGHUP')
  await app.line('master alive')
  assert.ok(isRunning(pid))
  app.signal('SIGINT')
  assert.equal(await app.exitCode, 1)
  assert.match(app.stderr, /SIGINT came a second time/)
})

for (const [death, code] of [
  ['SIGKILL', 'SIGKILL'],
  ['SIGWINCH', 7],
]) {
  test(`a spinning worker does not outlive a master that ends with ${code}`, async (t) => {
    const app = launch(t, trapping, { data: { grace: 500 } })
    await app.listening()
    app.signal(death)
    assert.equal(await app.exitCode, code)
  })
}

const mortal = ({ throng, web, say }) =>
  throng({
    count: 2,
    grace: Infinity,
    master() {
      process.on('SIGWINCH', () => {
        throw new Error('a bug in the master')
      })
    },
    worker(_id, _disconnect, self) {
      web()
      setInterval(() => {}, 1000)
      self.signal.onabort = () => say('stopping', self.signal.reason.cause)
    },
  })

async function holdRequestThrough(app, kill, cause) {
  await app.listening(2)
  const reply = app.get('/held')
  await app.line('held by')
  kill()
  await app.line(`stopping ${cause}`, 2)
  await until(() => isRefused(app.port))
  app.open('release')
  assert.equal((await reply).status, 200)
}

for (const [signal, code] of [
  ['SIGKILL', 'SIGKILL'],
  ['SIGHUP', 'SIGHUP'],
  ['SIGWINCH', 1],
]) {
  test(`workers drain and exit when the master dies with ${code}`, async (t) => {
    const app = launch(t, mortal)
    await holdRequestThrough(app, () => app.signal(signal), 'orphan')
    assert.equal(await app.exitCode, code)
  })
}

const skip = needs('pidNamespace', 'proc')
for (const [signal, cause, code] of [
  ['SIGTERM', 'stop', 0],
  ['SIGHUP', 'orphan', 129],
]) {
  test(`as PID 1, the master finishes requests and exits ${code} on ${signal}`, { skip }, async (t) => {
    const app = launch(t, mortal, { prefix: ['unshare', '-pf', '--mount-proc'] })
    await app.listening()
    const master = require('node:child_process').execFileSync('ps', ['-o', 'pid=', '--ppid', String(app.pid)])
    assert.match(fs.readFileSync(`/proc/${Number(master)}/status`, 'utf8'), /^NSpid:.*\s1$/m)
    await holdRequestThrough(app, () => process.kill(Number(master), signal), cause)
    assert.equal(await app.exitCode, code)
  })
}

test('a signal during the master function forks nothing, and its hooks still run', async (t) => {
  const app = launch(t, ({ throng, say, gate }) =>
    throng({
      grace: Infinity,
      async master(cluster) {
        cluster.on('stopping', () => say('stopping')).on('fork', () => say('forked'))
        say('migrating')
        await gate('migrated')
        cluster.onStop(() => say('hook'))
      },
      worker: () => say('worker'),
    }),
  )
  await app.line('migrating')
  app.signal('SIGTERM')
  await app.line('stopping')
  app.open('migrated')
  assert.equal(await app.exitCode, 0)
  assert.deepEqual(app.lines, ['migrating', 'stopping', 'hook'])
})

test('a master function that never finishes is ended at grace', async (t) => {
  const app = launch(t, ({ throng, say, gate }) =>
    throng({ grace: 100, master: () => gate(say('stuck')), worker() {} }),
  )
  await app.line('stuck')
  assert.equal(await app.stop(), 0)
})

test('a worker that has not reached throng() simply gets the signal', async (t) => {
  const app = launch(t, async ({ throng, say, gate }) => {
    if (require('node:cluster').isWorker) await gate(say('booting'))
    throng({ count: 2, grace: Infinity, worker() {} })
  })
  await app.line('booting', 2)
  assert.equal(await app.stop(), 0)
  assert.equal(app.stderr, '')
})

test('a stop just after the fork leaves nothing behind', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng({ count: 3, grace: Infinity, master: (cluster) => cluster.once('fork', cluster.stop), worker: () => web() }),
  )
  assert.equal(await app.exitCode, 0)
  assert.equal(app.stderr, '')
})

test('a signal cancels a pending refork', async (t) => {
  const app = launch(t, ({ throng, say }) =>
    throng({
      count: 1,
      respawn: { delay: '1h', maxDelay: '1h', giveUpAfter: '2h' },
      master: (cluster) => cluster.on('fork', () => say('forked')),
      worker: () => process.exit(3),
    }),
  )
  await app.line('exited with code 3', 2)
  assert.equal(await app.stop(), 0)
  assert.equal(app.matching('forked').length, 2)
})

test('a master with open handles and a hook that hangs still ends', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng({
      count: 1,
      grace: 1500,
      master(cluster) {
        setInterval(() => {}, 1000)
        cluster.onStop(() => new Promise(() => {}))
      },
      worker: () => web(),
    }),
  )
  await app.listening()
  assert.equal(await app.stop(), 0)
  assert.match(app.stderr, /onStop hooks were not done/)
})

test('a failed master function forks nothing and exits 1, even where the app catches it', async (t) => {
  const app = launch(t, ({ throng, say }) =>
    throng({
      master(cluster) {
        cluster.onStop(() => say('hook'))
        throw new Error('no database')
      },
      worker: () => say('worker'),
    }).catch((error) => say(error.message)),
  )
  assert.equal(await app.exitCode, 1)
  assert.deepEqual(app.lines, ['hook', 'no database'])
})

test('a worker that crashes in its cleanup makes the exit code 1', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng(1, () => {
      web()
      process.on('SIGTERM', () => process.exit(5))
    }),
  )
  await app.listening()
  assert.equal(await app.stop(), 1)
})

test('a log line to a closed stderr does not crash the master', async (t) => {
  const app = launch(t, ({ throng, web }) => throng(1, () => web()))
  const [{ pid }] = await app.listening()
  await once(app.child.stderr.destroy(), 'close')
  process.kill(pid, 'SIGKILL')
  await app.listening(2)
  assert.equal(await app.stop(), 0)
})

test("the master outlives its log's reader, however many lines follow", async (t) => {
  const app = launch(t, ({ throng, web }) => throng(1, () => web()), {
    prefix: ['bash', '-c', 'exec "$@" 2> >(true)', 'bash'],
  })
  for (let crash = 1; crash <= 4; crash++) process.kill((await app.listening(crash)).at(-1).pid, 'SIGKILL')
  await app.listening(5)
  assert.equal(await app.stop(), 0)
})

test('under --permission, workers go without their threads', async (t) => {
  const has = (flag) => process.allowedNodeEnvironmentFlags.has(flag)
  const permission = has('--permission') ? '--permission' : '--experimental-permission'
  const execArgv = [permission, '--allow-fs-read=*', ...(has('--allow-net') ? ['--allow-net'] : [])]
  const app = launch(
    t,
    ({ throng, web, say }, execArgv) =>
      throng({
        count: 2,
        execArgv,
        plugins: [require('thronged/heartbeat').heartbeat()],
        worker(_id, _disconnect, self) {
          self.signal.onabort = () => say('stopping', self.signal.reason.cause)
          web()
        },
      }),
    { data: execArgv },
  )
  await app.line('heartbeat cannot tell where a worker hangs')
  await holdRequestThrough(app, () => app.signal('SIGKILL'), 'orphan')
  await app.exitCode
  assert.equal(app.matching('heartbeat cannot tell').length, 1)
})

test('a signal that ends the master says so, and the line that it suggests keeps the cluster up', async (t) => {
  const source = ({ throng, web, say }, ignores) => {
    if (ignores) process.on('SIGHUP', () => say('ignored'))
    throng({ count: 1, worker: () => web() })
  }
  const [ending, ignoring] = [launch(t, source), launch(t, source, { data: true })]
  for (const app of [ending, ignoring]) await app.listening().then(() => app.signalAll('SIGHUP'))
  assert.equal(await ending.exitCode, 'SIGHUP')
  assert.match(ending.stderr, /^thronged: SIGHUP ends the master, .* add it to signals .*process.on\('SIGHUP'[^\n]*\n$/)
  await ignoring.line('ignored', 2)
  assert.deepEqual([(await ignoring.get()).status, ignoring.stderr], [200, ''])
})
