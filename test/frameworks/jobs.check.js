// The queue worker of docs/jobs.md and examples/jobs, with the real BullMQ and Redis.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const fs = require('node:fs')
const net = require('node:net')
const { join } = require('node:path')
const { test } = require('node:test')
const { Queue } = require('bullmq')
const { HOST, freePort } = require('../support/client')
const { ctl } = require('../support/ctl')
const { ROOT, cleanUp, folder, run, until, write } = require('../support/launch')
const { stepsOf } = require('../support/manual')
const { needs } = require('../support/needs')

const skip = needs('redis')
const EXAMPLE = join(ROOT, 'examples/jobs')
const FILES = Object.fromEntries(
  fs.readdirSync(EXAMPLE).map((name) => [name, fs.readFileSync(join(EXAMPLE, name), 'utf8')]),
)
const STEPS = stepsOf('jobs.md', 'A queue worker')
const [, ...FLAGS] = STEPS.find(({ script }) => script)
  .script.trim()
  .split(' ')
const FORMS = {
  'worker.js': [process.execPath, 'worker.js'],
  'the command': [process.execPath, join(ROOT, 'dist/cli/main.js'), ...FLAGS],
}

/** A job named `held` runs until its worker has been stopping for a while, so every stop meets one. */
const mail = (version) => `import { once } from 'node:events'
  import { setTimeout as sleep } from 'node:timers/promises'
  import { getSelf } from 'thronged'
  export async function sendMail({ id, name }) {
    const { signal } = getSelf()
    console.log('began', name, id, 'version ${version}')
    if (name === 'held' && !signal.aborted) await once(signal, 'abort')
    await sleep(name === 'held' ? 400 : 10)
    console.log('ended', id)
  }`

async function setUp(t, files = {}) {
  const port = await freePort()
  const redis = run(t, ['redis-server', '--port', String(port), '--bind', HOST, '--save', '', '--requirepass', 'right'])
  await redis.line('Ready to accept connections')
  const url = `redis://:right@${HOST}:${port}`
  const queue = new Queue('mail', { connection: { url } })
  cleanUp(t, () => queue.close())
  const dir = folder(t, { ...FILES, ...files })
  fs.symlinkSync(join(__dirname, 'node_modules/bullmq'), join(dir, 'node_modules/bullmq'))
  const start = (command, env) => run(t, command, { dir, env: { REDIS_URL: url, WEB_CONCURRENCY: 2, ...env } })
  const counts = async () => ({ ...(await queue.getJobCounts('completed', 'active', 'waiting', 'failed')) })
  return { dir, url, queue, start, counts }
}

test('the page shows the files of the example', () => {
  const shown = STEPS.filter(({ path }) => path)
  assert.deepEqual(shown, [
    { path: 'consumer.mjs', content: FILES['consumer.mjs'] },
    { path: 'worker.js', content: FILES['worker.js'] },
  ])
})

for (const [form, command] of Object.entries(FORMS)) {
  test(`${form}: every job completes once, through reloads, bad releases and stops`, { skip }, async (t) => {
    const { dir, url, queue, start, counts } = await setUp(t, { 'mail.mjs': mail(1) })
    const ids = []
    const add = async (name, count) => {
      const jobs = await queue.addBulk(Array.from({ length: count }, () => ({ name, data: {} })))
      ids.push(...jobs.map(({ id }) => id))
    }
    /** Leaves both workers in the middle of a job, with more jobs waiting. */
    const occupy = async (app, version) => {
      const held = new RegExp(`^began held .* version ${version}$`)
      const earlier = app.matching(held).length
      await add('held', 2)
      await app.line(held, earlier + 2)
      await add('quick', 20)
    }

    const first = start(command)
    await occupy(first, 1)
    const closed = net.createServer((socket) => socket.destroy()).listen(0, HOST)
    await once(closed, 'listening')
    cleanUp(t, () => closed.close())
    const connectTo = (other) => FILES['consumer.mjs'].replace('process.env.REDIS_URL', JSON.stringify(other))
    for (const [index, [release, reason]] of [
      [connectTo(url.replace('right', 'wrong')), /WRONGPASS/],
      [connectTo(`redis://${HOST}:${closed.address().port}`), /EPIPE|ECONNRESET|closed/],
    ].entries()) {
      write(dir, 'consumer.mjs', release)
      first.signal('SIGUSR2')
      const verdict = await first.line('reload abandoned', index + 1)
      assert.match(verdict, reason)
      assert.match(verdict, /before it was ready; the 2 old workers keep serving$/)
    }
    assert.deepEqual(await counts(), { completed: 0, active: 2, waiting: 20, failed: 0 })

    write(dir, 'consumer.mjs', FILES['consumer.mjs'])
    write(dir, 'mail.mjs', mail(2))
    first.signal('SIGUSR2')
    await until(async () => (await counts()).completed === ids.length)
    await occupy(first, 2)
    assert.equal(await first.stop(), 0)
    assert.equal((await counts()).active, 0)

    const apps = [first]
    // To every process, as Ctrl-C and Heroku send them.
    for (const signal of ['SIGINT', 'SIGTERM']) {
      const app = start(command)
      apps.push(app)
      await occupy(app, 2)
      app.signalAll(signal)
      assert.equal(await app.exitCode, 0)
      assert.equal((await counts()).active, 0)
    }
    apps.push(start(command))
    await until(async () => (await counts()).completed === ids.length)
    assert.equal(await apps.at(-1).stop(), 0)

    const idsOf = (pattern) => apps.flatMap((app) => app.lines.flatMap((line) => pattern.exec(line)?.[1] ?? [])).sort()
    assert.deepEqual(idsOf(/^began \w+ (\d+)/), ids.sort())
    assert.deepEqual(idsOf(/^ended (\d+)/), ids)
    assert.deepEqual(await counts(), { completed: ids.length, active: 0, waiting: 0, failed: 0 })
  })
}

test('without the onStop hook, a stop cuts the job', { skip }, async (t) => {
  const consumer = FILES['consumer.mjs'].replace(/.*onStop.*/, '')
  const { queue, start, counts } = await setUp(t, { 'consumer.mjs': consumer })
  const app = start(FORMS['worker.js'], { WEB_CONCURRENCY: 1 })
  await queue.add('welcome', {})
  await app.line('sending mail 1')
  await app.stop()
  assert.deepEqual(await counts(), { completed: 0, active: 1, waiting: 0, failed: 0 })
})

test('throngctl shows a wrong password', { skip }, async (t) => {
  const { dir, url, start } = await setUp(t)
  const app = start(FORMS['the command'], { WEB_CONCURRENCY: 1, REDIS_URL: url.replace('right', 'wrong') })
  await app.line(/^thronged: .*WRONGPASS/)
  assert.match((await ctl(t, dir, ['status'])).text, /WRONGPASS/)
})

test("the example's Procfile, through foreman and Ctrl-C", { skip }, async (t) => {
  const { start, counts } = await setUp(t)
  const port = await freePort()
  const foreman = [process.execPath, require.resolve('foreman/nf.js'), 'start', '--port', String(port)]
  const app = start(foreman, { WEB_CONCURRENCY: 1 })
  await app.line(`listening on port ${port}`)
  assert.equal((await app.get('/', { port, method: 'POST' })).text, 'queued mail 1\n')
  await app.line('sending mail 1')
  app.signalAll('SIGINT')
  await app.exitCode
  // foreman may exit before the workers that it has signalled.
  await until(async () => (await counts()).active === 0)
  assert.deepEqual(await counts(), { completed: 1, active: 0, waiting: 0, failed: 0 })
})
