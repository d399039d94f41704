// What holds for every plugin and helper.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { ROOT, launch } = require('../support/launch')
const { needs } = require('../support/needs')

for (const [name, options, message] of [
  ['reload', { batch: 0 }, /reload batch must be a whole number of 1 or more, but is 0/],
  ['reload', { setle: 1 }, /reload\(\) has an unknown option 'setle'; did you mean 'settle'\?/],
  ['reload', { signals: ['SIGNOPE'] }, /reload signals must be a list of signals/],
  ['reload', 'SIGHUP', /the options of reload\(\) must be an object/],
  ['watch', { delay: 'soon' }, /watch delay must be a duration/],
  ['watch', { ignore: [5] }, /each of watch ignore must be a name, a glob/],
  ['heartbeat', { interval: '5s', timeout: '1s' }, /interval must be shorter than timeout/],
  ['heartbeat', { timeout: 0 }, /heartbeat timeout must be longer than 0/],
  ['heartbeat', { actives: ['./nowhere.js'] }, /actives must be the path of a module/],
  ['heartbeat', { stack: 'maybe' }, /heartbeat stack must be true or false/],
  ['recycle', {}, /at least one of memory, requests and age/],
  ['recycle', { memory: 'a lot' }, /recycle memory must be a number of bytes, or a size such as '450MB'/],
  ['health', {}, /health port must be a port of its own/],
  ['health', { port: 70_000 }, /health port must be a whole number from 0 to 65535/],
  ['metrics', {}, /metrics adaptor must be given, unless port is/],
  ['metrics', { port: 1, console: true }, /metrics adaptor must be given with console: true/],
  ['guard', { replace: 'sometimes' }, /guard replace must be true or false/],
  ['sticky', { by: 'cookie' }, /sticky by must be 'ip', /],
  ['sticky', { by: { header: 'a b' } }, /sticky by must be/],
  ['identity', { group: 'nogroup' }, /identity user must be given together with group/],
  ['webroot', { root: '/no/such/folder' }, /webroot root must be a folder/],
  ['serve', 'app', /the app for serve\(\) must be a server or a request handler/],
]) {
  test(`${name}(${JSON.stringify(options)}) is refused`, () => {
    assert.throws(() => require(`thronged/${name}`)[name](options), message)
  })
}

test("no plugin's timers or ports keep a finished cluster alive", async (t) => {
  const app = launch(t, ({ throng, say }) => {
    const options = {
      health: { port: 0, host: '127.0.0.1' },
      watch: { paths: 'index.js' },
      metrics: { port: 0 },
      recycle: { age: '1h', memory: '9GB' },
    }
    const names = 'reload watch heartbeat recycle health metrics guard messaging sticky identity reap control'.split(
      ' ',
    )
    const plugins = names.map((name) => require(`thronged/${name}`)[name](options[name]))
    plugins.find(({ name }) => name === 'messaging').onPeer(() => {})
    const master = () => process.on('beforeExit', () => say('out of work'))
    throng({ count: 2, lifetime: 0, grace: Infinity, plugins, master, worker: (_id, disconnect) => disconnect() })
  })
  assert.equal(await app.exitCode, 0)
  const warnings = needs('proc') ? ["thronged: reap() does nothing here, since it needs Linux's /proc"] : []
  assert.deepEqual(app.lines.toSorted(), ['out of work', ...warnings])
})

test("no plugin's listeners are taken for the cleanup of an app, which a retirement would wait for", async (t) => {
  const app = launch(t, ({ throng, web }) => {
    const options = { reload: { check: '/', settle: 0 }, metrics: { port: 0 }, recycle: { requests: 1000 } }
    const names = 'reload heartbeat recycle metrics guard messaging sticky reap control'.split(' ')
    const plugins = names.map((name) => require(`thronged/${name}`)[name](options[name]))
    throng({
      count: 1,
      grace: Infinity,
      logLevel: 'info',
      plugins,
      worker() {
        setInterval(() => {}, 1000)
        web()
      },
    })
  })
  await app.line('is ready')
  app.signal('SIGUSR2')
  await app.line(/worker 1 .* exited with code 0/)
})

test('a missing peer says what to install', async (t) => {
  const app = launch(
    t,
    ({ say }) => {
      require('node:fs').cpSync(require('node:path').dirname(require.resolve('thronged')), 'dist', { recursive: true })
      require('./dist')({ worker() {}, plugins: [require('./dist/plugins/watch').watch()] }).catch((e) =>
        say(e.message),
      )
    },
    { env: { NODE_PATH: '', LAUNCHER: ROOT } },
  )
  assert.equal(await app.exitCode, 1)
  assert.deepEqual(app.lines, ['thronged: watch() needs the package chokidar; run: npm install chokidar'])
})

test('beforeFork changes one fork, and leaves the settings of node:cluster to the app', async (t) => {
  const app = launch(
    t,
    ({ throng, say }) =>
      throng({
        count: 2,
        worker: () => say('plain', JSON.stringify([process.env.DROPPED, process.execArgv])),
        master(cluster) {
          cluster.beforeFork((fork) => {
            if (fork.slot === 0) return
            const fd = fork.pipe((stream, { id }) => stream.on('data', (text) => say('piped', id, String(text))))
            Object.assign(fork.env, { FD: String(fd), DROPPED: undefined })
            Object.assign(fork, { cwd: 'other', entry: 'main.js', execArgv: ['--no-warnings'] })
          })
          cluster.on('started', () => {
            const { exec, execArgv, cwd, stdio } = require('node:cluster').settings
            say('settings', JSON.stringify({ exec: exec === process.argv[1], execArgv, cwd, stdio }))
          })
        },
      }),
    {
      env: { DROPPED: 'kept' },
      files: {
        'other/main.js': ({ throng }) =>
          throng(() =>
            require('node:fs').writeSync(Number(process.env.FD), `${process.env.DROPPED} ${process.execArgv}`),
          ),
      },
    },
  )
  assert.deepEqual(await app.json('plain'), ['kept', []])
  await app.line('piped 2 undefined --no-warnings')
  assert.deepEqual(await app.json('settings'), { exec: true, execArgv: [] })
})

test("a plugin's mistake fails its own call, and leaves the master running and no stray worker", async (t) => {
  const app = launch(t, ({ throng, web, say }) => {
    const nodeCluster = require('node:cluster')
    const outcome = (promise) => promise.then(String, (error) => error.message)
    const master = (cluster) => {
      cluster.beforeFork((fork) => fork.tag === 'throws' && fork.onStart(() => JSON.parse('{')))
      cluster.once('ready', async (worker) => {
        say('send:', await outcome(cluster.channel('test').send(worker, 1n)))
        const strayExit = new Promise((resolve) => nodeCluster.once('exit', ({ id }) => resolve(id)))
        say('onStart:', await outcome(cluster.replace(worker, { tag: 'throws' })), 'ended', await strayExit)
        say('confirm:', await outcome(cluster.replace(worker, { confirm: () => Promise.reject() })))
      })
    }
    throng({ count: 1, master, worker: () => web() })
  })
  assert.match(await app.line('send:'), /BigInt/)
  assert.match(await app.line('onStart:'), /could not be forked .* ended 2$/)
  assert.match(await app.line('confirm:'), /undefined/)
  assert.equal(await app.stop(), 0)
})

test('slots(), the replace and leave events, and self.requests() tell what is so', async (t) => {
  const app = launch(t, ({ throng, web, say, gate }) => {
    const master = (cluster) => {
      const tell = (word) => say(word, JSON.stringify(cluster.slots()))
      cluster.on('replace', ({ id }, reason) => say('event replace', id, reason))
      cluster.on('leave', ({ id }, timeLeft) => say('event leave', id, Math.ceil(timeLeft / 60_000)))
      cluster.on('exit', () => cluster.slots()[0].nextTry && tell('empty'))
      cluster.once('started', async () => {
        await gate('replace')
        await cluster.replace({ slot: 0 }, { reason: 'it is old', grace: '3m', confirm: () => tell('both') })
        cluster.on('ready', (worker) => cluster.kill(worker, 'a test'))
        await gate('kill')
        cluster.kill(cluster.owner(0), 'a test')
      })
    }
    throng({
      count: 1,
      master,
      lifetime: Infinity,
      respawn: { delay: '1h', maxDelay: '1h' },
      worker(_id, _disconnect, self) {
        web().on('request', () => say('requests', self.requests()))
      },
    })
  })
  await app.listening()
  const held = [app.get('/held'), app.get('/held')]
  await app.line('held by', 2)
  app.open('release')
  await Promise.all(held)
  await app.get()
  assert.equal(await app.line('requests', 3), 'requests 1')
  assert.deepEqual(app.matching('requests').slice(0, 2), ['requests 1', 'requests 2'])

  app.open('replace')
  const [{ slot, worker, successor, nextTry, ports }] = await app.json('both')
  assert.deepEqual([slot, worker.id, successor.id, nextTry, ports], [0, 1, 2, undefined, 1])
  await app.line('event leave')
  app.open('kill')
  const [empty] = await app.json('empty')
  assert.deepEqual(Object.keys(empty), ['slot', 'nextTry', 'ports'])
  assert.ok(empty.nextTry > Date.now() && empty.nextTry <= Date.now() + 3_600_000)
  assert.deepEqual(app.matching(/^event/).slice(0, 3), [
    'event replace 1 it is old',
    'event leave 1 3',
    'event leave 2 0',
  ])
})

test('the crash event comes once for a reported crash, before the drain has ended, and not for a kill', async (t) => {
  const app = launch(t, ({ throng, say, gate }) =>
    throng({
      count: 1,
      grace: '1m',
      master(cluster) {
        cluster.on('crash', ({ id, state }, error) => say('event crash', id, state, error))
        cluster.on('exit', ({ id }) => say('event exit', id))
      },
      worker(id, _disconnect, self) {
        const fail = (text) =>
          setImmediate(() => {
            throw new Error(text)
          })
        if (id === 1) fail('uncaught')
        if (id === 2) process.kill(process.pid, 'SIGKILL')
        if (id !== 3) return
        self.onStop(() => gate('drained').then(() => new Promise(() => fail('a second error'))))
        self.crash(new Error('given up'))
      },
    }),
  )
  await app.line('event crash 3')
  app.open('drained')
  await app.line('event exit 3')
  assert.deepEqual(app.matching(/^event/), [
    'event crash 1 stopping Error: uncaught',
    'event exit 1',
    'event exit 2',
    'event crash 3 stopping Error: given up',
    'event exit 3',
  ])
})
