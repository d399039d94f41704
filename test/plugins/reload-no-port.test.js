// Reloads of workers that have no port, such as those of a job queue, alone and beside web workers.
const assert = require('node:assert/strict')
const { join } = require('node:path')
const { describe, test } = require('node:test')
const { freePort, request } = require('../support/client')
const { ROOT, folder, isRunning, run } = require('../support/launch')

/** Longer than the second after which a running function has booted, and the time that it must then settle. */
const SLOW_START = 'await sleep(1800)'
const BAD_PASSWORD = `${SLOW_START}; throw new Error('bad password')`
const LOOP = 'while (!self.signal.aborted) await sleep(20)'
const VERDICT = /^thronged: (reloaded|reload abandoned)/

const launcher = ({ throng }, { file, reload, health, count = 1 }) =>
  throng({
    count,
    logLevel: 'info',
    worker: file ?? ((_id, _disconnect, self) => require('./job.js')(self)),
    plugins: [
      require('thronged/reload').reload({ settle: 50, ...reload }),
      ...(health ? [require('thronged/health').health(health)] : []),
    ],
  })

/** The same code, as a function in job.js and as the top level of job.mjs. */
function release(code) {
  const body = `setInterval(() => {}, 1000); console.log('began', process.pid); ${code}; console.log('finished')`
  const kit = JSON.stringify(join(ROOT, 'test/support/kit.js'))
  return {
    'job.js': `const { gate, sleep, web } = require(${kit}); module.exports = async (self) => { ${body} }`,
    'job.mjs': `import { setTimeout as sleep } from 'node:timers/promises'; ${body}`,
  }
}

async function start(t, code, { args = ['index.js'], ...data } = {}) {
  const dir = folder(t, { 'index.js': launcher, ...release(code) }, data)
  const app = run(t, [process.execPath, ...args], { dir, env: { PORT: await freePort() } })
  await app.line('is ready', data.count)
  const deploy = (next) => {
    for (const [name, text] of Object.entries(release(next))) app.write(name, text)
  }
  const reload = (next) => {
    deploy(next)
    const earlier = app.matching(VERDICT).length
    app.signal('SIGUSR2')
    return app.line(VERDICT, earlier + 1)
  }
  return { app, deploy, reload, firstPid: Number((await app.line('began')).split(' ')[1]) }
}

describe('workers with no port', { concurrency: true }, () => {
  for (const [form, settings] of Object.entries({
    'a function': {},
    'a file with top-level await': { file: './job.mjs' },
    'the command': { args: [join(ROOT, 'dist/cli/main.js'), 'job.mjs', '--workers', '1', '--log-level', 'info'] },
  })) {
    test(`${form}: a start that fails is abandoned, though it is slow or the error is swallowed, and a slow good one passes`, async (t) => {
      const { app, reload, firstPid } = await start(t, '', settings)
      await app.line('finished')
      assert.match(await reload(BAD_PASSWORD), /bad password\) before it was ready; the old worker keeps serving$/)
      for (const event of ['unhandledRejection', 'uncaughtException']) {
        const survives = `process.on('${event}', () => {}); await sleep(1); throw new Error('no ${event}')`
        assert.match(await reload(survives), new RegExp(`\\(Error: no ${event}\\).*; the old worker keeps serving$`))
      }
      assert.ok(isRunning(firstPid))
      assert.match(await reload(`${SLOW_START}; console.log('connected')`), /reloaded/)
      await app.line('connected')
      assert.deepEqual(app.matching('assuming'), [])
      assert.equal(await app.stop(), 0)
    })
  }

  test('a start that throws and lives on still reloads where the old one did the same', async (t) => {
    const survives = `process.on('unhandledRejection', () => console.log('threw')); ${BAD_PASSWORD}`
    const { app, reload } = await start(t, survives, { reload: { settle: 1200 } })
    assert.match(await reload(survives), /reloaded/)
    await app.line('threw', 2)
  })

  test('with surge 0, a successor must get as far as the worker that has exited for it', async (t) => {
    const { app, reload } = await start(t, '', { reload: { surge: 0 } })
    assert.match(await reload(BAD_PASSWORD), /abandoned.*bad password\) before it was ready/)
    // The slot's refork runs the bad code too, and counts as ready after a second. That must not lower the bar.
    await app.line('is ready', 2)
    assert.match(await reload(BAD_PASSWORD), /abandoned.*bad password\) before it was ready/)
    assert.match(await reload(''), /reloaded/)
  })

  test('a function that never returns reloads at once after its like', async (t) => {
    const { app, reload } = await start(t, LOOP)
    assert.match(await reload(LOOP), /reloaded/)
    assert.deepEqual(app.matching('assuming'), [])
    assert.equal(await app.stop(), 0)
  })

  test('a function that no longer returns reloads after half of timeout, and the log says so', async (t) => {
    const { app, reload } = await start(t, '', { reload: { timeout: '8s' } })
    assert.match(await reload(LOOP), /reloaded/)
    assert.match(await app.line('assuming'), /worker 2 is still starting after 4000 ms.*process\.send\('ready'\)/)
    assert.equal(await app.stop(), 0)
  })

  for (const [what, code, verdict] of [
    ['throws', "await sleep(1100); console.log('now'); throw new Error('bad password')", /abandoned.*bad password/],
    ['outlasts half of timeout', `await sleep(6000); console.log('now'); ${LOOP}`, /reloaded/],
  ]) {
    test(`a start that ${what} is judged as ever, though the old worker has a server just then`, async (t) => {
      const opens = "gate('open').then(() => web()).then((server) => gate('close').then(() => server.close()))"
      const { app, reload } = await start(t, opens, { reload: { timeout: '12s' } })
      const outcome = reload(`process.on('unhandledRejection', () => {}); await gate('go'); ${code}`)
      await app.line('began', 2)
      app.open('open')
      await app.listening()
      app.open('go')
      await app.line('now')
      app.open('close')
      assert.match(await outcome, verdict)
    })
  }

  test('a loop that calls self.ready() first is replaced only by one that gets that far', async (t) => {
    const { app, reload, firstPid } = await start(t, `self.ready(); ${LOOP}`)
    assert.match(await reload(`${BAD_PASSWORD}; self.ready(); ${LOOP}`), /abandoned.*before it was ready/)
    assert.ok(isRunning(firstPid))
    assert.match(await reload(`self.ready(); ${LOOP}`), /reloaded/)
    assert.deepEqual(app.matching('assuming'), [])
    assert.equal(await app.stop(), 0)
  })

  const mixed = (status) => `if (self.slot === 0) return self.ready()
    const server = require('node:http').createServer((request, response) => {
      console.log('asked', self.slot)
      response.writeHead(${status}).end()
    })
    web(undefined, server)`

  test('beside web workers, the slot is not checked, and gets no release that fails the check', async (t) => {
    const { app, reload } = await start(t, mixed(200), { count: 2, reload: { check: '/health', timeout: '5s' } })
    await app.listening()
    assert.match(await reload(mixed(500)), /abandoned.*500.*the 2 old workers keep serving$/)
    assert.equal(app.matching('began').length, 3)
    assert.match(await reload(mixed(200)), /reloaded/)
    assert.deepEqual(
      app
        .matching('is ready')
        .map((line) => /slot \d/.exec(line)[0])
        .slice(2),
      ['slot 1', 'slot 0'],
    )
    assert.equal(await app.stop(), 0)
  })

  test('an HTTP check that no slot can answer abandons the reload', async (t) => {
    const { reload } = await start(t, '', { reload: { check: '/health', timeout: '4s' } })
    assert.match(await reload(''), /abandoned.*no HTTP server/)
  })

  test('/ready fails while the web workers keep crashing, though the slot with no port is well', async (t) => {
    const health = { host: '127.0.0.1', port: await freePort() }
    const status = async () => (await request({ port: health.port, path: '/ready' })).status
    const { app, deploy } = await start(t, mixed(200), { count: 2, health })
    const [{ pid }] = await app.listening()
    await app.line('is ready', 2)
    assert.equal(await status(), 200)
    deploy("throw new Error('no database')")
    process.kill(pid, 'SIGKILL')
    await app.line(/exited with code 1.*no database/, 2)
    assert.equal(await status(), 503)
    deploy(mixed(200))
    await app.line('is ready', 3)
    assert.equal(await status(), 200)
  })
})
