// When grace begins and ends, and which message of the app's stops a worker.
const assert = require('node:assert/strict')
const { describe, test } = require('node:test')
const { launch } = require('../support/launch')

const GRACE = 600

const leaving = ({ throng, web, handler, say }, { how, grace }) =>
  throng({
    count: 1,
    grace,
    worker(id, disconnect, self) {
      const leave = {
        'disconnect()': disconnect,
        'cluster.worker.disconnect()': () => require('node:cluster').worker.disconnect(),
        "{ cmd: 'disconnect' }": () => process.send({ cmd: 'disconnect' }),
      }
      const server = require('node:http').createServer(handler)
      server.on('request', () => id === 1 && setTimeout(say, 1.5 * grace, 'past grace') && leave[how]())
      self?.onStop(() => id === 1 && new Promise(() => setInterval(Date, 1000)))
      web(undefined, server)
    },
  })

describe("after the app's own", { concurrency: 3 }, () => {
  for (const [how, LAUNCHER] of [
    ['disconnect()', 'throng'],
    ['disconnect()', 'thronged'],
    ['cluster.worker.disconnect()', 'thronged'],
    ["{ cmd: 'disconnect' }", 'thronged'],
  ]) {
    test(`${how}, ${LAUNCHER} answers a request that outlasts grace`, async (t) => {
      const app = launch(t, leaving, { data: { how, grace: GRACE }, env: { LAUNCHER } })
      await app.listening()
      const reply = app.get('/held')
      await app.line('past grace')
      app.open('release')
      assert.equal((await reply).status, 200)
      // Its hook never ends.
      if (LAUNCHER === 'thronged') await app.line(`was still running when grace (${GRACE} ms) ended; raise grace`)
    })
  }

  test('disconnect(), a stop leaves a request no more than grace', async (t) => {
    const app = launch(t, leaving, { data: { how: 'disconnect()', grace: GRACE } })
    await app.listening()
    const cut = assert.rejects(app.get('/held'))
    await app.line('past grace')
    assert.equal(await app.stop(), 1)
    await cut
    assert.match(app.stderr, /worker 1 .* ended, with 1 request open/)
  })
})

for (const [reloadGrace, option] of [
  [undefined, 'grace'],
  [GRACE, 'grace of reload()'],
]) {
  test(`a worker that a reload kills names the option whose time ran out: ${option}`, async (t) => {
    const source = ({ throng, web }, { grace, reloadGrace }) =>
      throng({
        count: 1,
        grace,
        plugins: [require('thronged/reload').reload({ settle: 0, grace: reloadGrace })],
        worker: () => web(),
      })
    const app = launch(t, source, { data: { grace: GRACE, reloadGrace } })
    await app.listening()
    const cut = assert.rejects(app.get('/held'))
    await app.line('held by')
    app.signal('SIGUSR2')
    await cut
    assert.ok((await app.line('SIGKILL')).includes(`; a longer ${option} gives requests more time`))
  })
}

test('a worker that is blocked when grace ends gets no advice about hooks', async (t) => {
  const source = ({ throng, say, blockUntil }, grace) =>
    throng({ count: 1, grace, worker: () => setImmediate(() => blockUntil('never', say('blocked'))) })
  const app = launch(t, source, { data: GRACE })
  await app.line('blocked')
  assert.equal(await app.stop(), 1)
  assert.match(app.stderr, /ended, and had not begun to stop; its event loop may be blocked\n$/)
})

for (const cleanup of ['handler', 'hook']) {
  test(`a ${cleanup} that never ends gets no more than a short grace`, async (t) => {
    // The master's timers fire in the order in which they are due, however slow the machine is.
    const source = ({ throng, say, sleep }, cleanup) =>
      throng({
        count: 1,
        grace: 250,
        master(cluster) {
          cluster.on('fork', ({ id }) => {
            const { process: child } = require('node:cluster').workers[id]
            const { kill } = child
            child.kill = (signal) => say(signal) ?? kill.call(child, signal)
          })
          const cleaning = require('node:events').once(require('node:cluster'), 'message')
          process.prependListener('SIGTERM', async () => {
            setTimeout(say, 240, 'early')
            await Promise.all([sleep(400), cleaning])
            setTimeout(setImmediate, 40, say, 'late')
          })
        },
        worker(_id, _disconnect, self) {
          setInterval(Date, 1000)
          const cleanUp = () => new Promise(() => setTimeout(() => process.send('cleaning'), 20))
          if (cleanup === 'handler') process.on('SIGTERM', cleanUp)
          else self.onStop(cleanUp)
          say('up')
        },
      })
    const app = launch(t, source, { data: cleanup })
    await app.line('up')
    assert.equal(await app.stop(), 1)
    assert.deepEqual(app.matching(/^(early|SIGKILL|late)$/).slice(0, 2), ['early', 'SIGKILL'])
  })
}

for (const [LAUNCHER, reloads, outcome] of [
  ['throng', false, 'lives'],
  ['thronged', false, 'lives'],
  ['thronged', true, 'stopping'],
]) {
  test(`after a disconnect message with more fields, a worker of ${LAUNCHER}${reloads ? ' with reload()' : ''}: ${outcome}`, async (t) => {
    const source = ({ throng, say }, reloads) =>
      throng({
        count: 1,
        plugins: reloads ? [require('thronged/reload').reload()] : [],
        // The answer follows any order to stop.
        master: () => require('node:cluster').on('message', (worker) => setImmediate(() => worker.send('answer'))),
        worker(id, _disconnect, self) {
          process.on('message', (message) => message === 'answer' && say(self?.signal.aborted ? 'stopping' : 'lives'))
          if (id === 1) process.send({ cmd: 'disconnect', user: 'ann' })
        },
      })
    const app = launch(t, source, { data: reloads, env: { LAUNCHER } })
    assert.equal(await app.line(/^(lives|stopping)$/), outcome)
  })
}
