// An app's signal handlers run as under plain node, and the log says so where one does not.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { describe, test } = require('node:test')
const { connect } = require('../support/client')
const { launch, run } = require('../support/launch')

const index = ({ throng }, options) => throng({ count: 2, grace: Infinity, worker: './app.js', ...options })

const raising = ({ say }) => {
  setInterval(Date, 1000)
  const raise = (signal) => setTimeout(() => say('raised', signal, process.kill(process.pid, signal)))
  const first = () => {
    process.on('SIGTERM', () => say('second') ?? raise('SIGINT')).off('SIGTERM', first)
    raise('SIGTERM')
  }
  process.on('SIGTERM', first).on('SIGINT', () => process.exit(say('third')))
  say('up')
}

describe('a stop', { concurrency: 2 }, () => {
  test('lets a handler raise stop signals for other handlers, as under plain node', async (t) => {
    const app = launch(t, index, { files: { 'app.js': raising }, data: { count: 1 } })
    for (const one of [app, run(t, [process.execPath, 'app.js'], { dir: app.dir })]) {
      await one.line('up')
      assert.equal(await one.stop(), 0)
      assert.deepEqual(one.lines, ['up', 'raised SIGTERM true', 'second', 'raised SIGINT true', 'third'])
    }
  })

  test('by SIGINT says once that a SIGTERM handler was not run', async (t) => {
    const source = ({ say }) => process.on('SIGTERM', () => say('handled')) && say('up')
    const app = launch(t, index, { files: { 'app.js': source } })
    await app.line('up', 2)
    app.signalAll('SIGINT')
    assert.deepEqual([await app.exitCode, app.matching('handled')], [0, []])
    assert.match(app.stderr, /^thronged: the app's SIGTERM handler was not run, .* add it for SIGINT too\n$/)
  })

  test('takes an upgrade whose body is incomplete for an upgrade, and runs the hooks', async (t) => {
    const source = ({ web, say, throng }) => {
      web().on('upgrade', (_request, socket) => socket.write('HTTP/1.1 101 Switching Protocols\r\n\r\n'))
      throng.getSelf().onStop(() => say('hook'))
    }
    const app = launch(t, index, { files: { 'app.js': source }, data: { count: 1, grace: 2000 } })
    const socket = await connect((await app.listening())[0].port)
    socket.write('GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: x\r\nContent-Length: 4\r\n\r\nab')
    await once(socket, 'data')
    assert.deepEqual([await app.stop(), app.matching('hook')], [0, ['hook']])
  })

  test("by nodemon's signal is advised, and ends the master once the advice is followed", async (t) => {
    const files = { 'app.js': ({ web }) => web() }
    const unprepared = launch(t, index, { files, data: { count: 1 } })
    await unprepared.listening().then(() => unprepared.signalAll('SIGUSR2'))
    assert.equal(await unprepared.exitCode, 'SIGUSR2')
    assert.doesNotMatch(unprepared.stderr, /process\.on/)
    const signals = JSON.parse(/signals: (\[.*\])/.exec(unprepared.stderr)[1].replaceAll("'", '"'))
    const app = launch(t, index, { files, data: { count: 1, signals } })
    await app.listening().then(() => app.signalAll('SIGUSR2'))
    assert.deepEqual([await app.exitCode, app.stderr, signals], [0, '', ['SIGTERM', 'SIGINT', 'SIGUSR2']])
  })
})
