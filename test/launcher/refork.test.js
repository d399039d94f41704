const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch, until, isRunning } = require('../support/launch')
const { load } = require('../support/load')

for (const how of ['exit', 'throw', 'lose the channel', 'disconnect()', 'ask', 'worker.disconnect()', 'SIGTERM']) {
  test(`a worker that leaves by ${how} is replaced exactly once, in its slot`, async (t) => {
    const app = launch(
      t,
      ({ throng, web, say, gate }, how) =>
        throng({
          count: 2,
          master(cluster) {
            cluster.on('fork', ({ id, slot }) => say('fork', id, slot))
            cluster.on('exit', ({ id }, _code, _signal, cause) => say('exit', id, cause))
          },
          async worker(id, disconnect, self) {
            web()
            setInterval(() => {}, 1000)
            say('self', self.id, self.slot, process.env.WORKER_ID)
            if (id !== 2) return
            await gate('leave')
            if (how === 'exit') process.exit(0)
            if (how === 'throw') throw new Error('oops')
            if (how === 'lose the channel') process.disconnect()
            if (how === 'disconnect()') disconnect(disconnect())
            if (how === 'ask') process.send({ cmd: 'disconnect' }, () => process.send({ cmd: 'disconnect' }))
            if (how === 'worker.disconnect()') require('node:cluster').worker.disconnect()
            if (how === 'SIGTERM') process.kill(process.pid)
          },
        }),
      { data: how },
    )
    await app.listening(2)
    app.open('leave')
    assert.equal(await app.line('exit 2'), `exit 2 ${how === 'throw' ? 'crash' : 'leave'}`)
    await app.line('self 3 1 1')
    assert.equal(await app.stop(), 0)
    assert.deepEqual(app.matching(/^fork/), ['fork 1 0', 'fork 2 1', 'fork 3 1'])
  })
}

test('a worker that lingers after leaving is killed at grace', async (t) => {
  const app = launch(t, ({ throng, web, spin }) =>
    throng({
      count: 1,
      grace: 1000,
      worker(id, disconnect, self) {
        if (id > 1) return web()
        self.onStop(spin)
        disconnect()
      },
    }),
  )
  await app.line(/worker 1 .* was killed by SIGKILL: it was still running/)
  await app.listening()
  assert.equal((await app.get()).json.id, 2)
})

test('a worker that throws at boot backs off, and ends in exit 1 with the reason', async (t) => {
  const app = launch(t, ({ throng, say }) =>
    throng({
      count: 1,
      respawn: { delay: 200, giveUpAfter: '2s' },
      master: (cluster) => cluster.on('fork', () => say('fork')),
      worker() {
        throw new Error('DATABASE_URL is not set')
      },
    }),
  )
  assert.equal(await app.exitCode, 1)
  assert.match(app.stderr, /giving up: no worker has stayed up for 2000 ms; .* \(Error: DATABASE_URL is not set\)/)
  assert.match(app.stderr, /is not set\)\nthronged: giving up.*\n$/, 'the last exit promises no replacement')
  // At once, then after 200, 400 and 800 ms, and a last attempt. A slower machine fits fewer in.
  assert.ok(app.matching(/^fork/).length <= 6)
})

test('one bad slot does not end a cluster whose other worker stays up', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng({
      count: 1,
      respawn: { delay: 10, maxDelay: 10, giveUpAfter: 1 },
      master: (cluster) => cluster.on('started', () => setTimeout(() => cluster.scale(2), 1100)),
      worker: (_id, _disconnect, { slot }) => (slot === 0 ? web() : process.exit(3)),
    }),
  )
  await app.line('exited with code 3', 5)
  assert.equal(await app.stop(), 0)
})

for (const code of [0, 3]) {
  test(`workers that exit ${code} at once are revived for the whole lifetime`, async (t) => {
    const app = launch(
      t,
      ({ throng, say }, code) =>
        throng({
          count: 1,
          lifetime: '2s',
          respawn: { giveUpAfter: 1 },
          master(cluster) {
            const began = performance.now()
            cluster.on('fork', () => say('fork'))
            process.on('exit', () => say('lasted', performance.now() - began))
          },
          worker: () => process.exit(code),
        }),
      { data: code },
    )
    assert.equal(await app.exitCode, code ? 1 : 0)
    assert.ok((await app.json('lasted')) >= 2000)
    const forks = app.matching(/^fork/).length
    assert.ok(forks >= 2 && forks <= 22, `${forks} forks`)
    assert.doesNotMatch(app.stderr, /giving up/)
  })
}

test('scale goes up, down, to nothing and back', async (t) => {
  const app = launch(t, ({ throng, web, say, gate }) =>
    throng({
      count: 1,
      master(cluster) {
        const reach = async (count) => {
          cluster.scale(count)
          const settled = () => cluster.workers().filter(({ state }) => state === 'ready').length === Number(count)
          while (!settled() || cluster.workers().length > count) {
            await new Promise((resolve) =>
              cluster.once(count > cluster.workers().length - 1 ? 'ready' : 'exit', resolve),
            )
          }
          say('slots', JSON.stringify(cluster.workers().map(({ id, slot }) => [id, slot])))
        }
        cluster.on('started', async () => {
          say('started')
          await gate('loaded')
          await reach(' 3')
          await reach(2)
          await gate('unloaded')
          await reach(0)
          await reach(1)
        })
      },
      worker: () => web(),
    }),
  )
  await app.listening()
  const clients = load(t, app.port)
  app.open('loaded')
  await app.line('slots', 2)
  assert.deepEqual(await clients.stop(), [])
  app.open('unloaded')
  await app.line('slots', 4)
  const slots = ['slots [[1,0],[2,1],[3,2]]', 'slots [[1,0],[2,1]]', 'slots []', 'slots [[4,0]]']
  assert.deepEqual(app.matching(/^s/), ['started', ...slots])
})

test('replace keeps the old worker past a failing successor, and retires it for a good one', async (t) => {
  const app = launch(t, ({ throng, web, say, gate }) =>
    throng({
      count: 1,
      master(cluster) {
        cluster.on('started', async () => {
          const [old] = cluster.workers()
          await gate('loaded')
          await cluster.replace(old).catch((error) => say('rejected:', error.message))
          const both = await Promise.all([cluster.replace(old), cluster.replace(old)])
          say('replaced', JSON.stringify(both.map(({ id, slot, state }) => ({ id, slot, state }))))
          await cluster.replace(old).catch((error) => say('rejected:', error.message))
        })
      },
      async worker(id) {
        if (id === 2) throw new Error('broken')
        if (id === 3) await gate(say('successor booting') ?? 'boot')
        web()
      },
    }),
  )
  const [old] = await app.listening()
  const clients = load(t, app.port)
  app.open('loaded')
  assert.match(await app.line('rejected'), /worker 2 exited with code 1 \(Error: broken\) before it was ready/)
  await app.line('successor booting')
  assert.equal((await app.get()).json.pid, old.pid)
  app.open('boot')
  assert.deepEqual(await app.json('replaced'), Array(2).fill({ id: 3, slot: 0, state: 'ready' }))
  assert.match(await app.line('rejected', 2), /worker 1 is gone or already stopping/)
  await until(() => !isRunning(old.pid))
  assert.deepEqual(await clients.stop(), [])
})

test('a successor is ready only once it listens on as many sockets', async (t) => {
  const app = launch(t, ({ throng, web, say, gate }) =>
    throng({
      count: 1,
      master(cluster) {
        require('node:cluster').on('message', () =>
          say('states', JSON.stringify(cluster.workers().map((w) => w.state))),
        )
        gate('replace').then(() => cluster.replace(cluster.workers()[0]).then(() => say('replaced')))
      },
      async worker(id) {
        if (id === 1) return [web(), web()]
        web().on('listening', () => setImmediate(() => process.send('half')))
        gate('second').then(() => web())
      },
    }),
  )
  await app.listening(2)
  await app.get()
  app.open('replace')
  assert.deepEqual(await app.json('states'), ['ready', 'starting'])
  app.open('second')
  await app.line('replaced')
})

for (const [readyWhen, step, before] of [
  ['started', 'nothing', 'ready'],
  ['auto', 'nothing', undefined],
  ['listening', 'listen', 'starting'],
  ['ready', 'self.ready', 'starting'],
  ['ready', 'object', 'starting'],
  ['ready', 'text', 'starting'],
]) {
  test(`readyWhen '${readyWhen}' is met by ${step}`, async (t) => {
    const app = launch(
      t,
      ({ throng, web, say, gate }, { readyWhen, step }) =>
        throng({
          count: 1,
          readyWhen,
          master(cluster) {
            cluster.on('ready', () => say('is ready'))
            require('node:cluster').once('message', () => say('state', JSON.stringify(cluster.workers()[0].state)))
          },
          async worker(_id, _disconnect, self) {
            if (readyWhen === 'ready') await require('node:events').once(web(), 'listening')
            process.send('look')
            await gate(step === 'nothing' ? 'never' : 'step')
            if (step === 'listen') web()
            if (step === 'self.ready') self.ready()
            if (step === 'object') process.send({ cmd: 'ready' })
            if (step === 'text') process.send('ready')
          },
        }),
      { data: { readyWhen, step } },
    )
    if (before) assert.equal(await app.json('state'), before)
    app.open('step')
    await app.line('is ready')
    assert.equal(await app.stop(), 0)
  })
}

test('messages to a dying worker do not crash the master', async (t) => {
  const app = launch(t, ({ throng, say }) =>
    throng({
      count: 1,
      master(cluster) {
        cluster.once('ready', async (info) => {
          const worker = require('node:cluster').workers[info.id]
          cluster.kill(info, 'a test wanted it')
          const flood = setInterval(() => worker.send('x'.repeat(100_000)), 1)
          cluster.once('ready', async () => {
            clearInterval(flood)
            say('written', await cluster.channel('any').send(info, 'late'))
          })
        })
      },
      worker() {},
    }),
  )
  assert.equal(await app.json('written'), false)
  assert.match(app.stderr, /was killed by SIGKILL: a test wanted it; starting a replacement/)
  assert.equal(await app.stop(), 0)
})

test('a fork that finds no descriptors is tried again', async (t) => {
  const app = launch(
    t,
    ({ throng, web }) =>
      throng({
        count: 1,
        master(cluster) {
          cluster.on('started', () => {
            const fs = require('node:fs')
            const hoard = []
            try {
              for (;;) hoard.push(fs.openSync(__filename))
            } catch {}
            process.on('SIGWINCH', () => hoard.map((fd) => fs.closeSync(fd)))
            cluster.scale(2)
          })
        },
        worker: () => web(),
      }),
    { prefix: ['sh', '-c', 'ulimit -n 128 && exec "$@"', 'sh'] },
  )
  await app.line(/the worker for slot 1 could not be forked \(.*EMFILE/, 2)
  app.signal('SIGWINCH')
  assert.equal((await app.listening(2))[1].slot, 1)
  assert.equal(await app.stop(), 0)
})

test('a fork that throws for lack of memory is tried again', async (t) => {
  const app = launch(t, ({ throng, web }) => {
    const { prototype } = require('node:child_process').ChildProcess
    const { spawn } = prototype
    let failures = 2
    prototype.spawn = function (options) {
      if (failures-- > 0) throw new Error('spawn ENOMEM')
      return spawn.call(this, options)
    }
    throng(1, () => web())
  })
  await app.listening()
  assert.equal(await app.stop(), 0)
  assert.equal(app.matching('could not be forked (spawn ENOMEM)').length, 2)
})

for (const awaited of [true, false]) {
  test(`workers that wait long for a database and then fail give up, ${awaited ? '' : 'not '}awaited`, async (t) => {
    const app = launch(
      t,
      ({ throng, web, sleep }, awaited) => {
        // Longer than the second that makes a worker ready, and the one after which it has stayed up.
        const connect = () => sleep(2500).then(() => Promise.reject(new Error('no database')))
        throng({
          count: 2,
          respawn: { maxDelay: 200, giveUpAfter: 2000 },
          worker() {
            const started = connect().then(web)
            return awaited && started
          },
        })
      },
      { data: awaited },
    )
    assert.equal(await app.exitCode, 1)
    assert.match(app.stderr, /giving up: .*no database/)
  })
}
