const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch } = require('../support/launch')
const { launchCapped, skip } = require('./capped')

test('ten times 1024 workers are refused before any fork', async (t) => {
  const main = ({ throng, say }, count) => throng({ count, worker: () => say('forked') })
  for (const options of [{ data: 10_240 }, { env: { WEB_CONCURRENCY: '10240' } }]) {
    const app = launch(t, main, options)
    assert.equal(await app.exitCode, 1)
    assert.match(app.stderr, /must be a whole number from 0 to 1024, but is '?10240/)
    assert.deepEqual(app.matching(/^forked/), [])
  }
})

test('of 10,000 errors of 100 KB in a drain, guard logs ten and keeps none', { skip }, async (t) => {
  const app = await launchCapped(t, ({ throng, web, say }) =>
    throng({
      count: 1,
      grace: Infinity,
      plugins: [require('thronged/guard').guard()],
      worker() {
        process.on('SIGUSR2', () => {
          for (let thrown = 0; thrown < 1000; thrown++) {
            setImmediate(() => {
              throw Object.assign(new Error('a job failed'), { input: Array(12_800).fill(0.5) })
            })
          }
          setImmediate(say, 'thrown')
        })
        web()
      },
    }),
  )
  const reply = app.get('/held')
  await app.line('held by')
  await app.tenTimes(async (turn) => {
    process.kill(app.workers[0].pid, 'SIGUSR2')
    await app.line(/^thrown/, turn + 1)
  })
  app.open('release')
  assert.equal((await reply).status, 200)
  await app.line('exited with code 1')
  assert.equal(app.matching('met an error outside any request').length, 10)
  assert.doesNotMatch(app.stderr, /MaxListeners/)
})

test('of a hung stack of a hundred times 15 frames, heartbeat shows the top', { skip }, async (t) => {
  const app = await launchCapped(t, ({ throng, web, spin }) =>
    throng({
      count: 1,
      plugins: [require('thronged/heartbeat').heartbeat({ timeout: '2s' })],
      worker() {
        const descend = (depth) => (depth === 0 ? spin() : descend(depth - 1))
        process.on('SIGUSR2', () => descend(1500))
        web()
      },
    }),
  )
  process.kill(app.workers[0].pid, 'SIGUSR2')
  await app.line('starting a replacement')
  assert.equal(app.matching(/at (spin|descend) /).length, 15)
})
