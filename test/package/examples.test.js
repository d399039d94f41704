const assert = require('node:assert/strict')
const { once } = require('node:events')
const { join } = require('node:path')
const { test } = require('node:test')
const { connect, freePort } = require('../support/client')
const { ROOT, folder, run } = require('../support/launch')

const folderOf = (name) => join(ROOT, 'examples', name)
const example = (t, name, env) =>
  run(t, [process.execPath, 'index.js'], { cwd: folderOf(name), env: { WEB_CONCURRENCY: '2', ...env } })

test('basic', async (t) => {
  const app = example(t, 'basic')
  await app.line('started', 2)
  assert.equal(await app.stop(), 0)
  assert.deepEqual(app.lines.sort(), ['worker 1 started', 'worker 2 started'])
})

test('graceful', async (t) => {
  const app = example(t, 'graceful')
  await app.line('started', 2)
  app.signalAll('SIGINT')
  assert.equal(await app.exitCode, 0)
  assert.equal(app.matching(/finished [1-9]\d* jobs/).length, 2)
  assert.equal(app.lines.at(-1), 'all workers are gone')
})

test('crashy', async (t) => {
  const app = example(t, 'crashy')
  assert.equal(await app.exitCode, 1)
  assert.ok(app.matching('started in slot 1').length >= 2)
  assert.match(app.stderr, /the lifetime is over, and worker \d+ exited with code 1 \(Error: a bug\)/)
})

test('the Express app, through foreman and its Procfile', async (t) => {
  const port = await freePort()
  const command = [process.execPath, require.resolve('foreman/nf.js'), 'start', '--port', String(port)]
  const app = run(t, command, { cwd: folderOf('deploy'), env: { WEB_CONCURRENCY: '2' } })
  await app.line(`listening on port ${port}`, 2)
  assert.match((await app.get('/', { port })).text, /^Hello from worker [12]\n$/)
  const slow = await connect(port)
  slow.write('GET /slow HTTP/1.1\r\nHost: a\r\n\r\n')
  await once(slow, 'data')
  app.signalAll('SIGINT')
  assert.match(await slow.ended, /this answer still arrives/)
  await app.exitCode
})

test('the Express app, through npm start', async (t) => {
  const port = await freePort()
  const env = { PORT: String(port), HOME: folder(t), npm_config_update_notifier: 'false' }
  const app = run(t, ['npm', 'start'], { cwd: ROOT, env })
  await app.line(`listening on port ${port}`)
  assert.equal((await app.get('/', { port })).status, 200)
})
