const assert = require('node:assert/strict')
const { availableParallelism } = require('node:os')
const { test } = require('node:test')
const { launch } = require('../support/launch')
const { needs } = require('../support/needs')

/** An app that prints what its options came to, and stops before it forks. */
const reporting = (options) => `require('thronged')({
  worker() {},
  master(cluster) {
    console.log('settings', JSON.stringify({ count: cluster.count, grace: String(cluster.grace) }))
    cluster.stop()
  },
  ${options}
})`

const wrong = [
  ['count: -1', /count must be a whole number from 0 to 1024, but is -1/],
  ['count: NaN', /count must be a whole number .* but is NaN/],
  ['workers: 5000', /workers must be a whole number from 0 to 1024, but is 5000/],
  ["grace: 'soon'", /grace must be a duration such as 5000 or '25s', but is 'soon'/],
  ["lifetime: '-3s'", /lifetime must be a duration/],
  ["signals: ['SIGKILL']", /signals must be a list of signals that can be caught, .* but is \[ 'SIGKILL' \]/],
  ["worker: './missing.js'", /worker must be the path of a module, .* but is '.\/missing.js'/],
  ["readyWhen: 'soon'", /readyWhen must be one of 'auto', 'listening', 'started', 'ready', but is 'soon'/],
  ["handlers: 'soon'", /handlers must be one of 'auto', 'first', 'last'/],
  ["sockets: 'fast'", /sockets must be one of/],
  ["respawn: { delay: 'x' }", /respawn.delay must be a duration/],
  ['respawn: 5', /respawn must be an object/],
  ['keepAlive: true', /keepAlive must be a duration/],
  ["args: '--flag'", /args must be a list of strings/],
  ["master: 'x'", /master must be a function/],
  ['logger: {}', /logger must be a console- or pino-shaped logger/],
  ["logLevel: 'loud'", /logLevel must be one of/],
  ['plugins: [function reload() {}]', /must be a plugin, made by a call such as reload\(\)/],
  ["plugins: [{ name: 'a' }, { name: 'a' }]", /listed once/],
  ['', /WEB_CONCURRENCY must be a whole number from 0 to 1024, but is 'lots'/, { WEB_CONCURRENCY: 'lots' }],
  ['', /WEB_CONCURRENCY must be .* but is '2000'/, { WEB_CONCURRENCY: '2000' }],
]

for (const [options, message, env] of wrong) {
  test(`${options || JSON.stringify(env)} fails before anything runs`, async (t) => {
    const app = launch(t, reporting(options), { env })
    assert.equal(await app.exitCode, 1)
    assert.match(app.stderr, message)
    assert.deepEqual(app.matching(/^settings/), [])
  })
}

const cpus = availableParallelism()
const typed = [
  ["count: '4', grace: '25s'", {}, 4, 25_000],
  ["count: ' 4\\r', grace: '5000 '", {}, 4, 5000],
  ["count: 1.5, grace: '1.5 minutes'", {}, 2, 90_000],
  ["count: undefined, grace: ''", { WEB_CONCURRENCY: ' 3\r' }, 3, 5000],
  ["count: '', grace: 'Infinity'", { WEB_CONCURRENCY: '', HEROKU_AVAILABLE_PARALLELISM: '5' }, 5, Infinity],
  ['count: 7', { WEB_CONCURRENCY: 'lots' }, 7, 5000],
  ['', { WEB_CONCURRENCY: '8', HEROKU_AVAILABLE_PARALLELISM: '2' }, 8, 5000],
  ['', { WEB_CONCURRENCY: '8', HEROKU_AVAILABLE_PARALLELISM: '2', WEB_CONCURRENCY_SET_BY: 'heroku/nodejs' }, 2, 5000],
]

for (const [options, env, count, grace] of typed) {
  test(`${JSON.stringify([options, env])} does what was meant`, async (t) => {
    const app = launch(t, reporting(options), { env })
    assert.deepEqual(await app.json('settings'), { count, grace: String(grace) })
    assert.equal(await app.exitCode, 0)
    assert.equal(app.stderr, '')
  })
}

const FIR = { WEB_MEMORY: '512', HEROKU_AVAILABLE_PARALLELISM: '1' }
const skip = needs('mountNamespace')
for (const [files, env, count] of [
  [{ 'cpu.max': 'max 100000' }, {}, cpus],
  [{ 'cpu.max': '50000 100000' }, {}, 1],
  [{ 'cpu.max': '150000 100000' }, {}, Math.min(cpus, 2)],
  [{ 'cpu/cpu.cfs_quota_us': '25000', 'cpu/cpu.cfs_period_us': '100000' }, {}, 1],
  [{ 'cpu/cpu.cfs_quota_us': '-1', 'cpu/cpu.cfs_period_us': '100000' }, {}, cpus],
  [{ 'memory.max': String(600 * 2 ** 20) }, { WEB_MEMORY: '512' }, 1],
  [{ 'memory.max': 'max', 'memory.high': String(512 * 2 ** 20) }, { WEB_MEMORY: '512' }, 1],
  [{ 'memory.max': String(2 ** 32) }, { ...FIR, WEB_CONCURRENCY: '8' }, 1],
  [{ 'memory.max': String(2 ** 32) }, { ...FIR, WEB_CONCURRENCY: '3' }, 3],
  [{ 'cpu.max': '100000 100000' }, { WEB_CONCURRENCY: '28', WEB_CONCURRENCY_SET_BY: 'heroku/nodejs' }, 1],
  [{ 'memory/memory.limit_in_bytes': String(100 * 2 ** 20) }, { WEB_MEMORY: '512' }, 1],
]) {
  test(`the cgroup ${JSON.stringify(files)} gives ${count} workers`, { skip }, async (t) => {
    const app = launch(t, reporting(''), {
      env,
      files: Object.fromEntries(Object.entries(files).map(([name, text]) => [`cgroup/${name}`, `${text}\n`])),
      prefix: ['unshare', '-m', 'sh', '-c', 'mount --bind cgroup /sys/fs/cgroup && exec "$@"', 'sh'],
    })
    assert.equal((await app.json('settings')).count, count)
  })
}

test('an unknown option gets a warning with the nearest name', async (t) => {
  const app = launch(t, reporting('count: 0, lifeTme: 1, respawn: { maxdelay: 1 }'))
  assert.equal(await app.exitCode, 0)
  assert.deepEqual(app.matching('unknown'), [
    "thronged: unknown option 'lifeTme'; did you mean 'lifetime'?",
    "thronged: unknown option 'respawn.maxdelay'; did you mean 'respawn.maxDelay'?",
  ])
})

test("durations beyond a timer's range do not fire at once", async (t) => {
  const app = launch(t, ({ throng, web, say, gate }) =>
    throng({
      count: 1,
      grace: '1y',
      lifetime: 2 ** 40,
      worker(_id, _disconnect, self) {
        web()
        self.onStop(() => gate(say('cleaning') ?? 'clean'))
      },
    }),
  )
  process.kill((await app.listening())[0].pid, 'SIGKILL')
  await app.listening(2)
  app.signal('SIGTERM')
  await app.line('cleaning')
  app.open('clean')
  assert.equal(await app.exitCode, 0)
  assert.doesNotMatch(app.stderr, /Warning/)
})

for (const [name, text] of Object.entries({
  'lib/server.js':
    "if (require.main === module) console.log('loaded', process.env.WORKER_ID, process.argv[2], typeof gc)",
  'lib/server.mjs': "await 0; console.log('loaded', process.env.WORKER_ID, process.argv[2], typeof gc)",
})) {
  test(`${name} is loaded once in each worker, with args and execArgv`, async (t) => {
    const options = { worker: `./${name}`, count: 2, args: ['--flag'], execArgv: ['--expose-gc'] }
    const app = launch(
      t,
      ({ throng, say }, options) => throng({ ...options, master: (cluster) => cluster.on('started', () => say('up')) }),
      { data: options, files: { [name]: text } },
    )
    await app.line('up')
    assert.equal(await app.stop(), 0)
    assert.deepEqual(app.matching('loaded').sort(), ['loaded 0 --flag function', 'loaded 1 --flag function'])
    assert.equal(app.stderr, '')
  })
}

test('the log goes to the logger, at the level asked for, one line a message', async (t) => {
  const output = async (options) => {
    const master = "(cluster) => { cluster.log.debug('d'); cluster.log.info('i'); cluster.log.error('a\\nb %s') }"
    const app = launch(t, `require('thronged')({ worker() {}, count: 0, master: ${master}, ${options} })`)
    await app.exitCode
    return app.lines.filter((line) => !line.includes('stopping'))
  }
  const pino = "{ tag: 'pino', warn() {}, info(line) { console.log(this.tag, line) }, error() {} }"
  assert.deepEqual(await output(''), ['thronged: a\\x0ab %s'])
  assert.deepEqual(await output('logger: false'), [])
  assert.deepEqual(await output(`logger: ${pino}, logLevel: 'info'`), ['pino thronged: i'])
  assert.deepEqual(await output("logger: { log: (line) => console.log('>', line) }"), ['> thronged: a\\x0ab %s'])
})

test('plugins start in order, talk privately, and stop in reverse', async (t) => {
  const app = launch(t, ({ throng, say, sleep }) => {
    const plugin = (name) => ({
      name,
      async master(cluster) {
        const channel = cluster.channel(name)
        cluster.on('fork', (worker) => channel.send(worker, `for ${name}`))
        channel.on((message, { slot }) => say('heard', name, message, slot))
        cluster.onStop(() => say('step stop', name))
        say('step master', name)
      },
      async worker(self) {
        await sleep(1)
        const message = await new Promise((resolve) => self.channel(name).on(resolve))
        self.channel(name).send(message.toUpperCase())
        say('step worker', name)
      },
    })
    throng({
      count: 1,
      plugins: [plugin('a'), plugin('b')],
      master: () => say('step master'),
      worker: () => say('step app'),
    })
  })
  await app.line('step app')
  assert.equal(await app.stop(), 0)
  assert.deepEqual(app.matching('heard'), ['heard a FOR A 0', 'heard b FOR B 0'])
  const steps = ['master a', 'master b', 'master', 'worker a', 'worker b', 'app', 'stop b', 'stop a']
  assert.deepEqual(app.matching('step').join().replaceAll('step ', ''), steps.join())
})

test('throng(options, worker) runs, as in throng 4', async (t) => {
  const app = launch(t, ({ throng, say }) => throng({ workers: 2, lifetime: Infinity }, (id) => say('worker', id)))
  await app.line('worker', 2)
  assert.equal(await app.stop(), 0)
  assert.equal(app.stderr, '')
})

for (const [WEB_CONCURRENCY, warning] of [
  ['0', /^thronged: WEB_CONCURRENCY is 0, so no worker starts/],
  ['1024', /^thronged: WEB_CONCURRENCY is 1024, far more workers than/],
]) {
  test(`WEB_CONCURRENCY=${WEB_CONCURRENCY} holds, with a warning`, async (t) => {
    const app = launch(t, reporting(''), { env: { WEB_CONCURRENCY } })
    assert.equal((await app.json('settings')).count, Number(WEB_CONCURRENCY))
    await app.line(warning)
  })
}

test("another launcher's name for an option is known, and nothing is guessed where nothing is near", async (t) => {
  const app = launch(t, reporting('instances: 2, worker_count: 2, numWorkers: 2, kill_timeout: 1, banana: 1'))
  await app.exitCode
  assert.deepEqual(app.stderr.replaceAll('thronged: unknown option ', '').trim().split('\n'), [
    "'instances'; did you mean 'count'?",
    "'worker_count'; did you mean 'count'?",
    "'numWorkers'; did you mean 'count'?",
    "'kill_timeout'; did you mean 'grace'?",
    "'banana'",
  ])
})

for (const call of ['start, { count: 1 }', 'start, 1', '1, start, { grace: 1 }', '{ worker: start }, { count: 1 }']) {
  test(`throng(${call}) warns once of the argument that it ignores`, async (t) => {
    const source = `const start = () => console.log('up'); require('thronged')(${call})`
    const app = launch(t, source, { env: { WEB_CONCURRENCY: 1 } })
    await app.line('up')
    assert.equal(await app.stop(), 0)
    assert.match(app.stderr, /^thronged: .*1.* is ignored, since it follows the worker; [^\n]*\n$/)
  })
}
