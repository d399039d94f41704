// The cgroup's files are mocked in a mount namespace of each app's own.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { test } = require('node:test')
const { shareOf } = require('../../dist/plugins/recycle/budget')
const { launch, until } = require('../support/launch')
const { load } = require('../support/load')
const { needs } = require('../support/needs')
const { fc, holds } = require('../support/property')

const MB = 2 ** 20
const skip = needs('mountNamespace', 'proc')

const leaking = ({ throng, web, say }, { leak = 0, ...options }) =>
  throng({
    count: 4,
    plugins: [require('thronged/recycle').recycle({ memory: ' Auto' })],
    master(cluster) {
      cluster
        .on('fork', ({ pid }) => say('fork', pid))
        .on('exit', (_worker, _code, _signal, cause) => say('exit', cause))
      process.on('SIGWINCH', () => cluster.scale(3))
      // This leak takes seconds where a real one takes hours. It pauses while a worker is being replaced, or else it
      // would outrun the replacements on a slow machine.
      const orderLeak = () => {
        const workers = Object.values(require('node:cluster').workers)
        if (workers.length === cluster.count) for (const worker of workers) worker.send('leak', () => {})
      }
      if (leak) setInterval(orderLeak, 50).unref()
    },
    worker() {
      const kept = []
      say('heap', require('node:v8').getHeapStatistics().heap_size_limit)
      web().once('request', () => {
        process.on('message', (message) => message === 'leak' && kept.push(Array(leak / 8).fill(0.5)))
      })
    },
    ...options,
  })

function start(t, file, limit, data = {}, env = {}, app = leaking) {
  const mock = `mount -t tmpfs none /sys/fs/cgroup; cd /sys/fs/cgroup; mkdir memory; echo ${limit} > ${file}; cd "$APP_DIR"`
  return launch(t, app, { data, env, prefix: ['unshare', '-m', 'sh', '-ec', `${mock}; exec "$@"`, 'sh'] })
}

test('the shares, a successor and the master fit the limit', () =>
  holds(fc.integer({ min: 64 * MB, max: 2 ** 31 - 1 }), fc.nat(64), (limit, count) => {
    const used = shareOf(limit, 64 * MB, count) * (count + 1) + 64 * MB
    assert.ok(used <= limit && used > limit - count - 1)
  }))

for (const file of ['memory.max', 'memory.high', 'memory/memory.limit_in_bytes']) {
  test(`${file} bounds the heap somewhat above the share, and follows scale`, { skip }, async (t) => {
    const app = start(t, file, 1024 * MB, { count: 1 })
    const heap = (await app.json('heap')) / MB
    assert.ok(heap > 480 && heap < 480 * 1.5, `${heap} MB`)
    app.signal('SIGWINCH')
    const later = (await app.json('heap', 2)) / MB
    assert.ok(later > 240 && later < 240 * 1.5, `${later} MB`)
    assert.equal(app.stderr, '')
  })
}

test('four leaking workers under load stay under the limit together, and lose no request', { skip }, async (t) => {
  const app = start(t, 'memory.max', 700 * MB, { leak: MB / 2 })
  await app.listening(4)
  const clients = load(t, app.port, { keptAlive: 4, fresh: 2, slow: 1 })
  const residentOf = (pid) => {
    try {
      return Number(/^VmRSS:\s+(\d+)/m.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024
    } catch {
      return 0
    }
  }
  let most = 0
  await until(() => {
    const pids = [app.pid, ...app.matching(/^fork/).map((line) => line.slice(5))]
    most = Math.max(
      most,
      pids.reduce((sum, pid) => sum + residentOf(pid), 0),
    )
    return app.matching(/^exit/).length >= 5
  })
  assert.deepEqual(await clients.stop(), [])
  assert.deepEqual(new Set(app.matching(/^exit/)), new Set(['exit retire']))
  assert.ok(most < 700 * MB, `${most / MB} MB`)
})

for (const [where, data, env] of [
  ['execArgv', { execArgv: ['--max_old_space_size=900'] }],
  ['NODE_OPTIONS', {}, { NODE_OPTIONS: '--max-old-space-size=900' }],
]) {
  test(`a heap size in ${where} is left alone`, { skip }, async (t) => {
    const app = start(t, 'memory.max', 512 * MB, { count: 1, ...data }, env)
    assert.ok((await app.json('heap')) >= 900 * MB)
  })
}

for (const [limit, warning] of [
  [256 * MB, /leaves each of 4 workers 3\d MB of 256 MB, which is too small/],
  ['max', /does nothing, since no memory limit is set/],
]) {
  test(`a limit of ${limit} gets one warning, and the app runs`, { skip }, async (t) => {
    const app = start(t, 'memory.max', limit)
    await app.listening(4)
    assert.equal((await app.get()).status, 200)
    assert.equal(await app.stop(), 0)
    assert.equal(app.matching('thronged:').length, 1)
    assert.match(app.stderr, warning)
    assert.equal(app.matching(/^fork/).length, 4)
  })
}

test('threads and forked children get the heaps that they get without the plugin', { skip }, async (t) => {
  const threaded = async ({ throng, say }, { isOn }) => {
    const { recycle } = require('thronged/recycle')
    const { once } = require('node:events')
    const { Worker } = require('node:worker_threads')
    const heap = "require('node:v8').getHeapStatistics().heap_size_limit"
    const inThread = (options) =>
      once(
        new Worker(`require('node:worker_threads').parentPort.postMessage(${heap})`, { eval: true, ...options }),
        'message',
      )
    const early = await inThread({ execArgv: process.execArgv })
    throng({
      count: 1,
      execArgv: ['--no-deprecation'],
      plugins: isOn ? [recycle({ memory: 'auto' })] : [],
      async worker() {
        const limited = await inThread({ resourceLimits: { maxOldGenerationSizeMb: 50, maxYoungGenerationSizeMb: 6 } })
        say('others', JSON.stringify([early, limited, await inThread(), process.execArgv]))
        say('own', require('node:v8').getHeapStatistics().heap_size_limit)
      },
    })
  }
  const [on, off] = [true, false].map((isOn) => start(t, 'memory.max', 1024 * MB, { isOn }, {}, threaded))
  assert.deepEqual(await on.json('others'), await off.json('others'))
  assert.ok((await on.json('own')) < 720 * MB)
})
