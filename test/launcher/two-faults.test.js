// Orders of events that the simulator has found, each with real processes.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const fs = require('node:fs')
const { connect } = require('node:net')
const { join } = require('node:path')
const { test } = require('node:test')
const { HOST, request } = require('../support/client')
const { folder, isRunning, run, until, write } = require('../support/launch')
const { load } = require('../support/load')

/** SIGWINCH reloads. When the gate `ask` opens, it runs `ask`. It blocks on the event `stallOn` of worker `stallFor`. */
const launcher = (
  { throng, say, gate, blockUntil },
  { reload: settings, stallOn = 'never', stallFor, ask, health, ...options },
) => {
  const reload = require('thronged/reload').reload({ settle: 0, ...settings })
  throng({
    count: 1,
    worker: './server.js',
    logLevel: 'info',
    plugins: [reload, ...(health ? [require('thronged/health').health({ port: 0, host: '127.0.0.1' })] : [])],
    master(cluster) {
      cluster.on('started', () => say('started')).on('fork', ({ id }) => say('fork', id))
      cluster.on('leave', ({ id }) => say('leave', id))
      process.on('SIGWINCH', () =>
        reload.now().then(
          () => say('verdict: reloaded'),
          ({ message }) => say('verdict:', message),
        ),
      )
      const stall = () => {
        say('stalled')
        blockUntil('resume')
        // Past the end of every timer that is under test.
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 250)
      }
      cluster.on(stallOn, ({ id }) => id === stallFor && setImmediate(stall))
      const actions = {
        replace: () => cluster.replace(cluster.workers().at(-1)).then(() => say('replaced')),
        'scale to 0': () => cluster.scale(0),
        stop: () => cluster.stop(),
        rescale: () => {
          cluster.scale(1)
          setImmediate(() => cluster.scale(2))
        },
      }
      if (ask)
        gate('ask').then(() => {
          actions[ask]()
          say('asked')
        })
    },
    ...options,
  })
}

/** It listens once the gate `waitsFor` is open, if one is named. SIGHUP makes it throw, and SIGALRM leave. */
const server = async ({ web, handler, gate, say, blockUntil }, { version, waitsFor, isBad }) => {
  globalThis.version = version
  process.on('SIGALRM', () => {
    require('node:cluster').worker.disconnect()
    say('leaving')
    // Only Node's own notice has gone out so far. The worker's follows the master's answer, which it reads late.
    blockUntil('resume')
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 750)
  })
  process.on('SIGHUP', () => {
    if (process.env.SLOW_EXIT) process.on('exit', () => say('exiting') ?? blockUntil('exit'))
    throw new Error('late crash')
  })
  process.on('SIGPROF', () => say('blocked') ?? blockUntil('unblock'))
  if (waitsFor) await gate(say('waiting') ?? waitsFor)
  const fail = (_request, response) => say('checked') ?? response.writeHead(500).end()
  web(undefined, require('node:http').createServer(isBad ? fail : handler))
}

/** Starts release 1 behind the link `current`. `deploy` switches that to release 2, and reloads. */
async function start(t, data = {}, { first, env } = {}) {
  const dir = folder(t)
  const link = (version, behaviour) => {
    write(dir, `${version}/index.js`, launcher, data)
    write(dir, `${version}/server.js`, behaviour?.source ?? server, { version, ...behaviour })
    fs.rmSync(join(dir, 'current'), { force: true })
    fs.symlinkSync(String(version), join(dir, 'current'))
  }
  link(1, first)
  const app = run(t, [process.execPath, join(dir, 'current/index.js')], { dir, env })
  await app.line(first ? 'waiting' : 'started')
  if (!first) await app.listening()
  return Object.assign(app, {
    deploy(behaviour) {
      link(2, behaviour)
      app.signal('SIGWINCH')
    },
    pidOf: async (nth) => (await app.listening(nth))[nth - 1].pid,
  })
}

async function end(pid, signal) {
  process.kill(pid, signal)
  await until(() => !isRunning(pid))
}

test('a worker that dies while a bad release is being checked is replaced from the good one', async (t) => {
  const app = await start(t, { reload: { check: '/health', timeout: Infinity } })
  app.deploy({ isBad: true })
  await app.line('checked')
  await end(await app.pidOf(1), 'SIGKILL')
  assert.equal((await app.get()).json.version, 1)
  await app.line('starting a replacement')
  await end(await app.pidOf(2), 'SIGKILL')
  assert.match(await app.line('verdict'), /abandoned: worker 2 was killed.*; the old worker keeps serving/)
})

for (const [how, signal, reason] of [
  ['crashes', 'SIGHUP', /\(Error: late crash\) before it had settled/],
  ['leaves by itself', 'SIGALRM', /worker 2 .* before it had settled/],
]) {
  test(`a successor that ${how} while the master is stalled does not take over`, async (t) => {
    const app = await start(t, { reload: { settle: 200 }, stallOn: 'ready', stallFor: 2 })
    app.deploy()
    await app.line('stalled')
    const pid = await app.pidOf(2)
    process.kill(pid, signal)
    await until(() => app.matching('leaving').length > 0 || !isRunning(pid))
    app.open('resume')
    assert.match(await app.line('verdict'), reason)
    assert.equal((await app.get()).json.id, 1)
  })
}

/** The new worker has taken over, and the reload waits for the old one, which is blocked. */
async function handingOver(t, data, { env, ...behaviour } = {}) {
  const app = await start(t, data, { env })
  process.kill(await app.pidOf(1), 'SIGPROF')
  await app.line('blocked')
  app.deploy(behaviour)
  await app.line('leave 1')
  return app
}

test('a crash while the old worker hands over abandons the reload', async (t) => {
  const app = await handingOver(t)
  await end(await app.pidOf(2), 'SIGHUP')
  app.open('unblock')
  assert.match(await app.line('verdict'), /\(Error: late crash\) after it had taken over; every slot is back/)
  assert.equal((await app.get()).json.version, 1)
})

test('a new worker that has crashed abandons the reload, though its exit listeners outlast grace', async (t) => {
  const app = await handingOver(t, { grace: 100, reload: { grace: 60_000 } }, { env: { SLOW_EXIT: '1' } })
  process.kill(await app.pidOf(2), 'SIGHUP')
  await app.line('exiting')
  app.open('unblock')
  assert.match(await app.line('verdict'), /\(Error: late crash\) after it had taken over; every slot is back/)
})

const drainsOnCrash = ({ web, gate, spin }, { blocks }) => {
  const self = require('thronged').getSelf()
  web()
  self.onStop(blocks ? spin : () => gate('drained'))
  process.on('SIGHUP', () => self.crash(new Error('late crash')))
}

for (const [ask, what] of [
  ['scale to 0', 'its slot is scaled away'],
  ['stop', 'the cluster stops'],
]) {
  test(`a new worker that has crashed abandons the reload, though ${what} while it drains`, async (t) => {
    const app = await handingOver(t, { ask, grace: 60_000 }, { source: drainsOnCrash })
    process.kill(await app.pidOf(2), 'SIGHUP')
    await app.line('leave 2')
    app.open('ask')
    await app.line('asked')
    app.open('unblock')
    assert.match(await app.line('verdict'), /worker 2 crashed \(Error: late crash\) after it had taken over/)
    app.open('drained')
  })
}

test('a reload goes on to no further slot while a new worker drains after a crash', async (t) => {
  const app = await start(t, { count: 3, grace: 60_000 })
  const source = async ({ web, gate, say }) => {
    const self = require('thronged').getSelf()
    process.on('SIGHUP', () => self.crash(new Error('late crash')))
    if (self.id === 4) self.onStop(() => gate('drained'))
    if (self.id === 5) await gate(say('waiting') ?? 'boot')
    web()
  }
  app.deploy({ source })
  await app.line('waiting')
  process.kill(await app.pidOf(4), 'SIGHUP')
  await app.line('leave 4')
  app.open('boot')
  await app.line(/worker 2 .* exited/)
  app.open('drained')
  assert.match(await app.line('verdict'), /\(Error: late crash\) after it had taken over; every slot is back/)
  assert.deepEqual(app.matching('leave 3'), [])
})

test("the master's own kill of a crashed worker is not taken for a lack of memory", async (t) => {
  const app = await handingOver(t, { grace: 100, reload: { grace: 60_000 } }, { source: drainsOnCrash, blocks: true })
  process.kill(await app.pidOf(2), 'SIGHUP')
  await app.line(/worker 2 .* was killed by SIGKILL/)
  app.open('unblock')
  assert.match(await app.line('verdict'), /after it had taken over; every slot is back on [^;]*$/)
})

/** The gate `open` starts a second server, and the gate `close` closes the one that was started last. */
const opensAndCloses = ({ web, gate, say }) => {
  const servers = [web()]
  say('waiting')
  gate('open').then(() => servers.push(web()))
  gate('close').then(() => servers.pop().close(() => say('closed')))
}

/** The successor has been forked beside such a worker, and waits for the gate `boot`. */
async function bootsBeside(t, data, source) {
  const app = await start(t, data, { first: { source: opensAndCloses } })
  await app.line('started')
  app.deploy({ waitsFor: 'boot', source })
  await app.line('fork 2')
  return app
}

test('a server that the old worker opens and closes again during a reload is not expected of its successor', async (t) => {
  const app = await bootsBeside(t, { reload: { timeout: 20_000 } })
  app.open('open')
  await app.listening(2)
  app.open('boot')
  await app.listening(3)
  app.open('close')
  assert.equal(await app.line('verdict'), 'verdict: reloaded')
})

test('a successor must listen, though the old worker has closed its server since the fork', async (t) => {
  const app = await bootsBeside(t, { reload: { timeout: 3000 } }, ({ gate }) => gate('boot'))
  app.open('close')
  await app.line('closed')
  app.open('boot')
  assert.match(await app.line('verdict'), /abandoned: worker 2 was not ready within 3000 ms/)
})

test('a successor that is itself replaced is followed by its own release, and not by the old one', async (t) => {
  const app = await start(t, { ask: 'replace', reload: { surge: 2 } })
  app.deploy({ waitsFor: 'boot' })
  await app.line('waiting')
  app.open('ask')
  await app.line('asked')
  app.open('boot')
  await app.line('replaced')
  assert.equal(await app.line('verdict'), 'verdict: reloaded')
  assert.deepEqual(
    (await app.listening(3)).map(({ version }) => version),
    [1, 2, 2],
  )
})

test('a slot that is scaled away and back during a batch gets the new release', async (t) => {
  const app = await start(t, { count: 2, ask: 'rescale', reload: { batch: 2 } })
  app.deploy({ waitsFor: 'boot' })
  await app.line('waiting', 2)
  app.open('ask')
  await app.listening(3)
  app.open('boot')
  assert.equal(await app.line('verdict'), 'verdict: reloaded')
  const lastInSlot = (await app.listening(4)).findLast(({ slot }) => slot === 1)
  assert.equal(lastInSlot.version, 2)
})

test('a release that cannot be loaded does not end a master whose first workers are still booting', async (t) => {
  const app = await start(t, { readyWhen: 'listening' }, { first: { waitsFor: 'boot' } })
  app.deploy({ source: "require('./missing')" })
  assert.match(await app.line('verdict'), /abandoned: worker 2 exited with code 1 \(Error: Cannot find module/)
  app.open('boot')
  await app.listening()
  assert.equal((await app.get()).json.version, 1)
})

test('a successor must listen if the old worker has begun to since its fork', async (t) => {
  const app = await start(t, { reload: { timeout: 2000 } }, { first: { waitsFor: 'boot' } })
  app.deploy({ source: ({ say, blockUntil }) => say('loading') ?? blockUntil('load') })
  await app.line('loading')
  app.open('boot')
  await app.listening()
  await app.get()
  app.open('load')
  assert.match(await app.line('verdict'), /abandoned: worker 2 was not ready within/)
  assert.equal((await app.get()).json.version, 1)
})

test('a refork that falls due in a stall does not come before a SIGTERM from the same stall', async (t) => {
  const app = await start(t, { stallOn: 'exit', stallFor: 2 })
  for (const nth of [1, 2]) await end(await app.pidOf(nth), 'SIGKILL')
  await app.line('stalled')
  app.signal('SIGTERM')
  app.open('resume')
  assert.equal(await app.exitCode, 0)
  assert.deepEqual(app.matching(/^fork/), ['fork 1', 'fork 2'])
})

test('a reload that is asked for in a stop is abandoned, even with no worker to replace', async (t) => {
  const reloadsInStop = ({ throng, say }) => {
    const reload = require('thronged/reload').reload()
    throng({
      count: 1,
      worker() {},
      plugins: [reload],
      master(cluster) {
        cluster.on('started', () => cluster.scale(0)).on('exit', () => cluster.stop())
        cluster.onStop(() =>
          reload.now().then(
            () => say('verdict: reloaded'),
            ({ message }) => say('verdict:', message),
          ),
        )
      },
    })
  }
  const app = run(t, [process.execPath, 'index.js'], { dir: folder(t, { 'index.js': reloadsInStop }) })
  assert.match(await app.line('verdict'), /abandoned: the cluster is stopping/)
})

test('/ready fails from the report of a crash on, and for a death that came in a stall', async (t) => {
  const app = await start(
    t,
    { health: true, stallOn: 'ready', stallFor: 2, respawn: { delay: '10s' } },
    { env: { SLOW_EXIT: '1' } },
  )
  const port = Number(/\d+$/.exec(await app.line('health listens'))[0])
  const ready = async () => (await request({ port, path: '/ready' })).status
  assert.equal(await ready(), 200)
  process.kill(await app.pidOf(1), 'SIGHUP')
  await app.line('exiting')
  assert.equal(await ready(), 503)
  const probe = connect(port, HOST).setEncoding('latin1')
  t.after(() => probe.destroy())
  const send = () => new Promise((sent) => probe.write('GET /ready HTTP/1.1\r\nHost: a\r\n\r\n', sent))
  await send()
  await once(probe, 'data')
  app.open('exit')
  await app.line('stalled')
  await send()
  await end(await app.pidOf(2), 'SIGKILL')
  const answer = once(probe, 'data')
  app.open('resume')
  assert.match((await answer)[0], /^HTTP\/1.1 503/)
})

test("/ready fails from the app's call of Node's worker.disconnect() on", async (t) => {
  const app = await start(t, { health: true })
  const port = Number(/\d+$/.exec(await app.line('health listens'))[0])
  process.kill(await app.pidOf(1), 'SIGALRM')
  await app.line('leaving')
  assert.equal((await request({ port, path: '/ready' })).status, 503)
})

test("under readyWhen: 'ready', a refork takes no clients until it is ready, unless no other worker serves", async (t) => {
  const warmsUp = ({ throng, web, handler, gate, say }) =>
    throng({
      count: 2,
      readyWhen: 'ready',
      master: (cluster) => cluster.on('ready', ({ id }) => say('ready', id)).on('exit', ({ id }) => say('exit', id)),
      async worker(id, _disconnect, self) {
        let isWarm = false
        const route = (request, response) => (isWarm ? handler(request, response) : response.writeHead(503).end())
        await require('node:events').once(web(undefined, require('node:http').createServer(route)), 'listening')
        if (id > 2) await gate(`warm-${id}`)
        isWarm = true
        self.ready()
      },
    })
  const app = run(t, [process.execPath, 'index.js'], { dir: folder(t, { 'index.js': warmsUp }) })
  await app.line(/^ready/, 2)
  const [first, second] = await app.listening(2)
  await end(first.pid, 'SIGKILL')
  const { pid } = (await app.listening(3))[2]
  const clients = load(t, app.port)
  await clients.more()
  await clients.more()
  assert.deepEqual(await clients.stop(), [])
  app.open('warm-3')
  await app.line('ready 3')
  await until(async () => (await app.get()).json.id === 3)

  for (const other of [second.pid, pid]) process.kill(other, 'SIGKILL')
  await app.listening(5)
  assert.equal((await app.get()).status, 503)
})
