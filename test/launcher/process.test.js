// `process` is the app's: its listeners, and what it holds while its code still runs.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch } = require('../support/launch')

test('a worker sees only its own signal listeners, as under throng', async (t) => {
  const counting = ({ throng, say }) => {
    if (require('node:cluster').isWorker) process.once('SIGINT', function early() {})
    throng(1, () => {
      const seen = () => [process.listeners('SIGINT').map(({ name }) => name), process.listenerCount('SIGTERM')]
      const [before, added] = [seen(), process.on('SIGTERM', () => {}) && seen()]
      process.removeAllListeners('SIGTERM').removeAllListeners('SIGINT')
      const signals = process.eventNames().filter((name) => /^SIG/.test(String(name)))
      say('saw', JSON.stringify([before, added, seen(), signals, Object.hasOwn(process, 'emit')]))
    })
  }
  const under = (LAUNCHER) => launch(t, counting, { env: { LAUNCHER } }).json('saw')
  assert.deepEqual(...(await Promise.all([under('thronged'), under('throng')])))
})

const HANDLERS = {
  'exits only if it is the only listener': () =>
    process.on('SIGTERM', () => process.listenerCount('SIGTERM') === 1 && process.exit(console.log('handled'))),
  "replaces signal-exit's listener": () => {
    require('signal-exit').onExit(() => {})
    process.removeAllListeners('SIGTERM').on('SIGTERM', () => process.exit(console.log('handled')))
  },
  'is added once, ahead of signal-exit, and takes its time': () => {
    process.once('SIGTERM', () => setTimeout(() => process.exit(console.log('handled')), 700))
    require('signal-exit').onExit(() => {})
  },
  'comes and goes before the signal': () => {
    for (const _ of [1, 2]) process.on('SIGTERM', console.error).removeAllListeners('SIGTERM')
    process.on('SIGTERM', () => process.exit(console.log('handled')))
  },
  'raises the signal again, by its number': () =>
    process.once('SIGTERM', (_name, number) => process.kill(process.pid, console.log('handled') ?? number)),
}

for (const [kind, listen] of Object.entries(HANDLERS)) {
  test(`a handler that ${kind} runs, after the request in flight`, async (t) => {
    const app = launch(
      t,
      `const { throng, web } = require(${JSON.stringify(require.resolve('../support/kit'))})
      throng({ count: 1, grace: Infinity, handlers: 'last', worker: () => [web(), setInterval(Date, 1000), (${listen})()] })`,
    )
    await app.listening()
    const reply = app.get('/held')
    await app.line('held by')
    app.signalAll('SIGTERM')
    app.open('release')
    assert.equal((await reply).status, 200)
    assert.equal(await app.exitCode, 0)
    assert.deepEqual([app.matching('handled').length, app.stderr], [1, ''])
  })
}
