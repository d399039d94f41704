// heartbeat watches a stopping worker until its channel closes.
const assert = require('node:assert/strict')
const { describe, test } = require('node:test')
const { launch } = require('../support/launch')

const source = ({ throng, web, say, sleep, blockUntil }, { grace, reloadGrace, timeout, cleanup }) =>
  throng({
    count: 1,
    grace,
    plugins: [
      require('thronged/heartbeat').heartbeat({ timeout }),
      require('thronged/reload').reload({ settle: 0, grace: reloadGrace }),
    ],
    master: (cluster) => cluster.on('leave', () => say('leaving')),
    worker(_id, _disconnect, self) {
      const runawayPattern = () => /^(a+)+$/.test(`${'a'.repeat(64)}!`)
      web(
        undefined,
        require('node:http').createServer(() => runawayPattern(say('hanging'))),
      )
      if (cleanup === 'slow hook') self.onStop(() => sleep(60_000))
      if (cleanup === 'blocks at exit') process.on('exit', () => blockUntil('never'))
    },
  })

async function start(t, data) {
  const app = launch(t, source, { data })
  await app.listening()
  if (data.cleanup) return app
  app.get().catch(() => {})
  await app.line('hanging')
  return app
}

const killedWithStack = (reason) => new RegExp(`hangs here:\n  at runawayPattern .*SIGKILL: ${reason}\n$`, 's')
const AT_GRACE = killedWithStack('its event loop was blocked when grace ended')

describe('a stopping worker', { concurrency: 3 }, () => {
  test('that hangs has its stack logged before grace ends', async (t) => {
    const app = await start(t, { grace: 2000 })
    assert.equal(await app.stop(), 1)
    assert.match(app.stderr, AT_GRACE)
  })

  test("that hangs has its stack logged when a stop shortens a reload's grace", async (t) => {
    const app = await start(t, { grace: 2000, reloadGrace: '1h' })
    app.signal('SIGUSR2')
    await app.line('leaving')
    assert.equal(await app.stop(), 1)
    assert.match(app.stderr, /hangs here:\n {2}at runawayPattern .*SIGKILL/s)
  })

  test('that hangs is killed at timeout, however long grace is', async (t) => {
    const app = await start(t, { grace: 'Infinity', timeout: 1500 })
    assert.equal(await app.stop(), 1)
    assert.match(app.stderr, killedWithStack('it was silent for 1500 ms'))
  })

  for (const cleanup of ['slow hook', 'blocks at exit']) {
    test(`is left to its grace: ${cleanup}`, async (t) => {
      const app = await start(t, { grace: 2000, timeout: 1000, cleanup })
      assert.equal(await app.stop(), 1)
      assert.match(app.stderr, /^.*SIGKILL: it was still running when grace \(2000 ms\) ended.*\n$/)
    })
  }
})
