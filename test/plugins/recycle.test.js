const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch, until } = require('../support/launch')
const { load } = require('../support/load')

const recycled = ({ throng, web, say }, { count = 1, ...limits }) =>
  throng({
    count,
    plugins: [require('thronged/recycle').recycle(limits)],
    master(cluster) {
      cluster.on('fork', () => say('starting', cluster.workers().filter(({ state }) => state === 'starting').length))
    },
    worker() {
      web().on('request', ({ url }) => {
        if (url === '/leak') globalThis.leak = Buffer.alloc(200 * 2 ** 20, 1)
      })
      if (require('node:fs').existsSync('broken')) process.exit(3)
    },
  })

test('a worker past its memory is replaced', async (t) => {
  const app = launch(t, recycled, { data: { memory: '200 MB' } })
  await app.listening()
  await app.get('/leak')
  await until(async () => (await app.get()).json.id === 2)
  assert.match(
    await app.line('replacing'),
    /^thronged: replacing worker 1 .*: it uses \d+ MB, over the limit of 200 MB$/,
  )
  assert.equal(app.matching('thronged:').length, 1)
})

test('workers past their requests are replaced one at a time, with no loss', async (t) => {
  const app = launch(t, recycled, { data: { requests: '50', count: 3 } })
  await app.listening(3)
  await app.get()
  const clients = load(t, app.port)
  await app.listening(9)
  assert.deepEqual(await clients.stop(), [])
  assert.deepEqual(new Set(app.matching(/^starting/).slice(4)), new Set(['starting 1']))
})

test('a worker past its age is replaced, and keeps serving if its successor fails', async (t) => {
  const app = launch(t, recycled, { data: { age: '3s' } })
  await app.listening(2)
  app.write('broken', '')
  await app.line(/worker 2 keeps serving, though it is older than 3000 ms: worker 3 exited with code 3/)
  assert.equal((await app.get()).json.id, 2)
})

for (const limits of [{ memory: '1MB' }, { age: 1 }]) {
  test(`${JSON.stringify(limits)}, which a fresh worker exceeds, gets one warning and no fork`, async (t) => {
    const app = launch(t, recycled, { data: { ...limits, count: 2 } })
    await app.listening(2)
    await app.line('is too low')
    await app.get()
    assert.equal(await app.stop(), 0)
    assert.deepEqual([app.matching('is too low').length, app.matching(/^starting/).length], [1, 2])
  })
}

test('a worker that was over its memory as it booted is replaced once it has been under it', async (t) => {
  const app = launch(t, ({ throng, web, say, hurryTimers }) =>
    throng({
      count: 1,
      execArgv: ['--expose-gc'],
      plugins: [require('thronged/recycle').recycle({ memory: '150MB' })],
      worker(id) {
        hurryTimers()
        const allocate = () => Buffer.alloc(200 * 2 ** 20, 1)
        globalThis.kept = id === 1 && allocate()
        web().on('request', async ({ url }) => {
          globalThis.kept = url === '/leak' && allocate()
          if (url !== '/free') return
          while (process.memoryUsage.rss() > 150 * 2 ** 20)
            await new Promise((next) => setImmediate(next, globalThis.gc()))
          // Longer than the time between two of recycle's checks, so one comes first.
          setTimeout(say, 1100, 'freed')
        })
      },
    }),
  )
  await app.listening()
  await app.line(/memory is too low.*once that has been under it/)
  await app.get('/free')
  await app.line('freed')
  assert.equal(app.matching(/^listening/).length, 1)
  await app.get('/leak')
  await app.listening(2)
})
