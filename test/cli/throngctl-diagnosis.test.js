// What throngctl shows of each fault that docs/throngctl.md tells how to diagnose.
const assert = require('node:assert/strict')
const { join } = require('node:path')
const { test } = require('node:test')
const { ctl } = require('../support/ctl')
const { ROOT, folder, run, until } = require('../support/launch')
const { bin } = require('../../package.json')

const COMMAND = join(ROOT, bin.thronged)

function start(t, dir, ...args) {
  const call = (...typed) => ctl(t, dir, typed)
  const status = async () => JSON.parse((await call('status', '--json')).text)
  return Object.assign(run(t, [process.execPath, ...args], { dir }), { call, status })
}

const server = ({ web, handler, say }) =>
  web(
    undefined,
    require('node:http').createServer((request, response) => {
      if (request.url === '/throw') throw new Error('a bug')
      if (request.url === '/leak') globalThis.kept = Buffer.alloc(200 * 2 ** 20, 1)
      if (request.url === '/native') {
        say('blocked')
        require('node:child_process').execSync('while [ ! -e .gate-native ]; do sleep 0.05; done')
      }
      handler(request, response)
    }),
  )

test('replacements count as restarts and give their reasons, and reloads do not', async (t) => {
  const app = start(t, folder(t, { 'app.js': server }), COMMAND, '-c', '1', '--max-memory', '200MB')
  await app.listening()
  const began = Date.now()
  // One answer from the successor is not enough: the old worker accepts too, until it is told to stop.
  const servedOnlyBy = (id) => until(async () => (await app.status()).workers.map((one) => one.id).join() === `${id}`)
  await app.get('/throw')
  await servedOnlyBy(2)
  assert.equal((await app.get('/leak')).json.id, 2)
  await servedOnlyBy(3)
  assert.equal((await app.call('reload')).code, 0)
  app.write('app.js', "throw new Error('wrong \\x1b[2J\\x9b password')")
  assert.equal((await app.call('reload')).code, 1)

  const { slots, workers, events } = await app.status()
  assert.deepEqual(slots, [{ slot: 0, state: 'ready', worker: 4, successor: null, nextTry: null, restarts: 2 }])
  assert.equal(workers[0].restarts, 2)
  assert.ok(events.every(({ at }) => at >= began && at <= Date.now()))
  const expected = [
    /^0 worker 1 was replaced: a request threw an error in it$/,
    /^0 worker 2 was replaced: it uses \d+ MB, over the limit of 200 MB$/,
    /^null reloaded$/,
    /^0 worker 5 exited with code 1 \(Error: wrong .* password\)$/,
    /^null reload abandoned: .* password/,
  ]
  assert.equal(events.length, expected.length)
  for (const [at, { slot, reason }] of events.entries()) assert.match(`${slot} ${reason}`, expected[at])
  const { text } = await app.call('status')
  assert.match(text, /^\d+s ago +0 +worker 2 was replaced: it uses/m)
  assert.doesNotMatch(text.replaceAll('\n', ''), /\p{Cc}/u)
})

test('under watch alone, a reload is an event of each slot, and no restart', async (t) => {
  const watching = ({ throng }) => {
    const plugins = [require('thronged/control').control(), require('thronged/watch').watch({ paths: 'server.js' })]
    throng({ count: 1, worker: './server.js', plugins })
  }
  const app = start(t, folder(t, { 'index.js': watching, 'server.js': server }), 'index.js')
  await app.listening()
  app.write('server.js', `// changed\n(${server})(require(${JSON.stringify(require.resolve('../support/kit'))}))`)
  const { slots, events } = await until(async () => {
    const status = await app.status()
    return status.events.length > 0 && status
  })
  assert.deepEqual([slots[0].restarts, events[0].slot, events[0].reason], [0, 0, 'worker 1 was replaced: reload'])
})

test('requests in progress are counted, and stack shows an idle, a blocked and a hung worker', async (t) => {
  const app = start(t, folder(t, { 'app.js': server }), COMMAND, '-c', '1', '--no-guard')
  await app.listening()
  const held = Array.from({ length: 4 }, () => app.get('/held'))
  await app.line('held by', 4)
  assert.equal((await app.status()).workers[0].requests, 4)
  app.open('release')
  await Promise.all(held)
  const [{ requests }] = (await app.status()).workers
  assert.equal(requests, 0)
  assert.match((await app.call('stack')).text, /^worker 1 .* is not hung, and at one moment was here:\n {2}at /)
  assert.match((await app.call('stack', '1')).stderr, /there is no slot 1/)

  const native = app.get('/native')
  await app.line('blocked')
  const blocked = await app.call('stack')
  assert.deepEqual([blocked.code, /blocked outside JavaScript/.test(blocked.stderr)], [1, true])
  app.open('native')
  assert.equal((await native).json.id, 1)

  app.get('/spin').catch(() => {})
  await app.line('spinning')
  const [profile, ...stacks] = await Promise.all(['profile', 'stack', 'stack'].map((typed) => app.call(typed)))
  assert.match(profile.stderr, /is hung; throngctl stack 0 shows where/)
  for (const { text } of stacks) assert.match(text, /^worker 1 .* hangs here:\n {2}at spin \(.*kit\.js:\d+/)
})

test('slots in a crash loop have rows, only the last 20 events are kept, and a full heap is named', async (t) => {
  const crashing = ({ throng }) =>
    throng({
      count: 2,
      lifetime: Infinity,
      respawn: { delay: '1h', maxDelay: '1h' },
      execArgv: ['--max-old-space-size=16'],
      plugins: [require('thronged/control').control()],
      master(cluster) {
        for (let id = 101; id <= 120; id++) cluster.emit('replace', { id, slot: 7 }, 'it is old')
      },
      worker(_id, _disconnect, self) {
        if (self.slot === 0) throw new Error('no database')
        for (const kept = []; ; ) kept.push(Array(1e5).fill(0.5))
      },
    })
  const dir = folder(t, { 'index.js': crashing })
  // The abort would leave a core file where the system saves them.
  const app = run(t, ['sh', '-c', 'ulimit -c 0; exec "$@"', 'sh', process.execPath, 'index.js'], { dir })
  await app.line('most likely because it ran out of heap')
  const { slots, workers, events } = await until(async () => {
    const status = JSON.parse((await ctl(t, dir, ['status', '--json'])).text)
    return status.slots.every(({ state }) => state === 'waiting') && status
  })
  assert.deepEqual([workers, events.length], [[], 20])
  assert.ok(slots.every(({ nextTry, restarts }) => nextTry > Date.now() && restarts > 0))
  const { text } = await ctl(t, dir, ['status'])
  assert.match(text, /0 of 2 workers ready/)
  assert.equal(text.match(/^[01] +- +waiting +next try in \d+\w+ +[1-9]$/gm).length, 2)
  assert.match(text, /ago +0 +worker \d exited with code 1 \(Error: no database\)/)
  assert.match(text, /ago +1 +worker \d was killed by SIGABRT, most likely because it ran out of heap/)
  assert.match((await ctl(t, dir, ['stack'])).stderr, /cannot show a stack: list heartbeat\(\)/)
})

test('a reload says which old workers were killed and which still drain, and --app picks a cluster', async (t) => {
  const job = ({ say }) => {
    setInterval(() => {}, 1000)
    require('thronged')
      .getSelf()
      .onStop(() => new Promise(() => {}))
    say('working')
  }
  const web = ({ throng }) =>
    throng({ count: 1, worker: './server.js', plugins: [require('thronged/control').control()] })
  const dir = folder(t, { 'jobs/worker.js': job, 'web.js': web, 'server.js': server })
  const jobs = start(t, dir, COMMAND, 'jobs/worker.js', '-c', '2', '--reload-grace', '2s')
  const site = start(t, dir, 'web.js')
  await Promise.all([jobs.line('reload with'), site.listening()])
  const { call } = jobs

  const { text: listed } = await call('list')
  assert.match(listed, new RegExp(`^${jobs.pid} .* jobs/worker.js$`, 'm'))
  assert.match(listed, new RegExp(`^${site.pid} .* web.js, server.js$`, 'm'))
  assert.match((await call('status')).stderr, /choose one with --app.*jobs\/worker\.js/s)
  const pidOf = async (file) => JSON.parse((await call('status', '--json', '--app', file)).text).pid
  const picked = await Promise.all(['./web', 'server.js', 'worker.js', join(dir, 'jobs/worker.js')].map(pidOf))
  assert.deepEqual(picked, [site.pid, site.pid, jobs.pid, jobs.pid])
  // Neither a part of a name, nor another app's file of the same name.
  assert.equal((await call('stop', '--app', 'orker.js')).code, 3)
  assert.equal((await ctl(t, dir, ['stop', '--app', 'web.js'], { cwd: folder(t, { 'web.js': '' }) })).code, 3)

  const { code, text } = await call('reload', '--app', 'worker.js')
  assert.equal(code, 0)
  assert.match(text, /once worker 1 has exited\nworker 1 .* was killed by SIGKILL: it was still running when grace/)
  assert.match(text, /\nworker 2 .* still drains, and is killed unless it exits within [12] s; .*\nreloaded$/)
  await jobs.line(/worker 2 .* was killed/)
  const { slots } = JSON.parse((await call('status', '--json', '--pid', String(jobs.pid))).text)
  assert.deepEqual(
    slots.map(({ restarts }) => restarts),
    [0, 0],
  )
})
