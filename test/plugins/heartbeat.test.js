const assert = require('node:assert/strict')
const { once } = require('node:events')
const { test } = require('node:test')
const { setTimeout: sleep } = require('node:timers/promises')
const { WebSocket } = require('ws')
const { launch } = require('../support/launch')

const TIMEOUT = 1500

const HANGS = `exports.endlessLoop = function endlessLoop() {
  for (;;);
}
exports.runawayPattern = function runawayPattern() {
  return /^(a+)+$/.test('a'.repeat(64) + '!')
}
exports.nativeCall = () => require('node:fs').readSync(require('node:fs').openSync('fifo', 'r+'), Buffer.alloc(1))
`

const beating = ({ throng, web, say, handler, spin }, { count = 1, hangs, execArgv, ...options }) =>
  throng({
    count,
    execArgv,
    grace: Infinity,
    logLevel: 'info',
    plugins: [require('thronged/heartbeat').heartbeat({ interval: 100, timeout: 1500, ...options })],
    master: () =>
      process.on('SIGWINCH', () =>
        say('unblocked', Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3000)),
      ),
    worker(id) {
      if (id === 1 && hangs === 'at boot') spin()
      if (hangs === 'slow boot') for (const end = Date.now() + 2500; Date.now() < end; );
      const server = require('node:http').createServer((request, response) => {
        const hang = require('./hangs.js')[request.url.slice(1)]
        if (hang) hang(say('hanging; inspector', String(require('node:inspector').url())))
        handler(request, response)
      })
      web(undefined, server).on('listening', () => id === 1 && hangs === 'on listening' && spin())
    },
  })

async function start(t, data = {}) {
  const app = launch(t, beating, { data, files: { 'hangs.js': HANGS } })
  await app.listening(data.count)
  return app
}

for (const [name, line] of [
  ['endlessLoop', 2],
  ['runawayPattern', 5],
]) {
  test(`the log says where ${name} hung, and others serve meanwhile`, async (t) => {
    const app = await start(t, { count: 2 })
    const cut = assert.rejects(app.get(`/${name}`))
    await app.line('hanging; inspector undefined')
    for (const { status } of await Promise.all(Array.from({ length: 20 }, () => app.get()))) assert.equal(status, 200)
    await cut
    await app.listening(3)
    await app.line('was killed')
    const where = `hangs here:\n  at ${name} \\(.*hangs\\.js:${line}:\\d+\\)\n`
    assert.match(app.stderr, new RegExp(`${where}.* was killed by SIGKILL: it was silent for 1500 ms; starting`, 's'))
    assert.doesNotMatch(app.stderr, /Debugger/)
    assert.equal(await app.stop(), 0)
  })
}

test('a worker that is stuck outside JavaScript is killed without a stack', async (t) => {
  const app = await start(t)
  require('node:child_process').execFileSync('mkfifo', ['fifo'], { cwd: app.dir })
  await assert.rejects(app.get('/nativeCall'))
  await app.line('its stack could not be read')
})

test('stack: false kills without a word on where', async (t) => {
  const app = await start(t, { stack: false })
  await assert.rejects(app.get('/endlessLoop'))
  await app.line('it was silent for 1500 ms; starting a replacement')
  assert.doesNotMatch(app.stderr, /hangs here/)
})

test('a hang at boot meets bootTimeout', async (t) => {
  const app = await start(t, { hangs: 'at boot', bootTimeout: 3000, timeout: '1h' })
  await app.line('it was silent for 3000 ms while booting')
})

test('a slow boot does not meet timeout', async (t) => {
  const app = await start(t, { hangs: 'slow boot' })
  assert.equal((await app.get()).json.id, 1)
})

test('a worker that hangs as it begins to serve meets timeout', async (t) => {
  const app = await start(t, { hangs: 'on listening', interval: 1000, bootTimeout: '1h' })
  await app.line('it was silent for 1500 ms; starting')
})

// In these, the wait is the fault itself: nothing is to happen for longer than the time-out.
test('a blocked master kills nobody', async (t) => {
  const app = await start(t)
  app.signal('SIGWINCH')
  await app.line('unblocked')
  await sleep(300)
  assert.equal((await app.get()).json.id, 1)
})

test('a suspended machine kills nobody, even where the master wakes first', async (t) => {
  const app = await start(t, { stack: false })
  app.signalAll('SIGSTOP')
  await sleep(2 * TIMEOUT)
  app.signal('SIGCONT')
  await sleep(100)
  app.signalAll('SIGCONT')
  assert.equal((await app.get()).json.id, 1)
})

test('a clock that jumps kills nobody', async (t) => {
  const app = launch(t, ({ throng, say }) => {
    let hours = 0
    Date.now = () => 3_600_000 * hours++
    const plugins = [require('thronged/heartbeat').heartbeat({ interval: 20, actives: [({ id }) => say('beat', id)] })]
    throng({ count: 1, plugins, worker() {} })
  })
  await app.line('beat 1', 20)
  assert.equal(app.stderr, '')
})

for (const stack of [true, false]) {
  test(`a worker at a breakpoint is not killed, with stack: ${stack}`, async (t) => {
    const app = await start(t, { stack, execArgv: ['--inspect=127.0.0.1:0'] })
    const debug = new WebSocket((await app.line('ws://')).match(/ws:\S+/)[0])
    t.after(() => debug.terminate())
    await once(debug, 'open')
    const call = (id, method) => debug.send(JSON.stringify({ id, method }))
    call(1, 'Debugger.enable')
    call(2, 'Debugger.pause')
    await app.line('may be paused in a debugger', 2)
    call(3, 'Debugger.resume')
    assert.equal((await app.get()).json.id, 1)
  })
}

test('a hung worker whose master has died ends too', async (t) => {
  const app = await start(t)
  const cut = assert.rejects(app.get('/endlessLoop'))
  await app.line('hanging')
  app.signal('SIGKILL')
  assert.equal(await app.exitCode, 'SIGKILL')
  await cut
})

test('actives run on each beat, never overlap, and fail harmlessly', async (t) => {
  const app = launch(
    t,
    ({ throng, say, gate }) => {
      const slow = () => gate(say('slow began') ?? 'slow')
      const failing = () => Promise.reject(new Error('no disk'))
      const actives = [slow, failing, './common.js', './module.mjs']
      throng({ count: 1, plugins: [require('thronged/heartbeat').heartbeat({ interval: 20, actives })], worker() {} })
    },
    {
      files: {
        'common.js': "module.exports = (self) => console.log('common', self.id, self.slot)",
        'module.mjs': "await 0; export default (self) => console.log('module', self.id)",
      },
    },
  )
  await app.line('common 1 0', 5)
  await app.line('module 1', 5)
  await app.line('the active failing failed in worker 1', 5)
  assert.equal(app.matching('slow began').length, 1)
  app.open('slow')
  await app.line('slow began', 2)
  assert.equal(await app.stop(), 0)
})

test("a stack that is asked for straight after another does not take that one's pause for a breakpoint", async (t) => {
  const app = launch(t, ({ throng, say, spin }) => {
    const heartbeat = require('thronged/heartbeat').heartbeat({ timeout: '10m', bootTimeout: '10m' })
    function master(cluster) {
      cluster.channel('own').on(async (_message, worker) => {
        const answers = []
        for (let asked = 0; asked < 30; asked++) answers.push(await heartbeat.stackOf(worker, 60_000))
        say('answers', JSON.stringify([...new Set(answers.flatMap(Object.keys))]))
      })
    }
    const worker = (_id, _disconnect, self) => self.channel('own').send('spinning').then(spin)
    throng({ count: 1, grace: 0, plugins: [heartbeat], master, worker })
  })
  assert.deepEqual(await app.json('answers'), ['frames'])
})
