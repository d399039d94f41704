// Ten times past each limit of the bus, with every heap capped well below what that would take.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch } = require('../support/launch')

const env = { NODE_OPTIONS: '--max-old-space-size=200' }

for (const [kind, count, size] of [
  ['small messages', 100_000, 1],
  ['megabytes', 640, 2 ** 20],
]) {
  test(`${count} ${kind} for a hung worker are refused, and no more than the limit arrive`, async (t) => {
    const app = launch(
      t,
      ({ throng, say }, { count, size }) => {
        const bus = require('thronged/messaging').messaging()
        let received = 0
        bus.on('flood', () => received++)
        bus.on('count', () => received)
        throng({
          count: 1,
          plugins: [bus],
          master(cluster) {
            cluster.on('started', () => {
              const [{ pid }] = cluster.workers()
              const value = Buffer.alloc(size)
              process.kill(pid, 'SIGSTOP')
              for (let sent = 0; sent < count; sent++) bus.send(0, 'flood', value)
              process.on('SIGWINCH', async () => {
                // Refused for as long as the worker is known to be behind.
                await bus.request(0, 'count', 0, { timeout: 1500 }).catch(() => {})
                process.kill(pid, 'SIGCONT')
                const ask = () => bus.request(0, 'count').catch(() => new Promise(setImmediate).then(ask))
                say('received', await ask())
              })
              say('sent')
            })
          },
          worker() {},
        })
      },
      { data: { count, size }, env },
    )
    await app.line("a message on 'flood' was dropped: too many messages are waiting for slot 0")
    await app.line('sent')
    app.signal('SIGWINCH')
    const received = await app.json('received')
    assert.ok(received > 0 && received <= (size === 1 ? 12_000 : 64), `${received}`)
  })
}

test('a worker that keeps reading gets a burst of 30,000 from another, whole and in order', async (t) => {
  const app = launch(
    t,
    ({ throng, say, gate }) => {
      const bus = require('thronged/messaging').messaging()
      let next = 0
      bus.on('burst', (number) => number === next && ++next === 30_000 && say('whole'))
      throng({
        count: 2,
        plugins: [bus],
        master: (cluster) => cluster.on('started', () => say('started')),
        async worker() {
          if (bus.id === 1) return
          await gate('send')
          for (let number = 0; number < 30_000; number++) bus.send(1, 'burst', number)
        },
      })
    },
    { env },
  )
  await app.line('started')
  app.open('send')
  await app.line('whole')
})

test("a worker's sends past what may be on its way throw, as do a value and a topic that are too long", async (t) => {
  const app = launch(
    t,
    ({ throng, say }) => {
      const bus = require('thronged/messaging').messaging()
      const refusal = (count, topic, value) => {
        try {
          for (let sent = 0; sent < count; sent++) bus.send('master', topic, value)
        } catch (error) {
          say('refused', error.message.slice(0, 60))
        }
      }
      throng({
        count: 1,
        plugins: [bus],
        worker() {
          refusal(1, 'x'.repeat(10_000))
          refusal(1, 'a', Buffer.alloc(160 * 2 ** 20))
          refusal(10_000_000, 'a', 1)
        },
      })
    },
    { env },
  )
  for (const text of ['a topic must be', 'a message may have', 'too many messages'])
    await app.line(`refused thronged: ${text}`)
})

test('eight answers of 10 MB at once are given or refused, and none times out', async (t) => {
  const app = launch(t, ({ throng, say }) => {
    const bus = require('thronged/messaging').messaging()
    bus.on('big', () => Buffer.alloc(10 * 2 ** 20))
    const ask = () =>
      bus.request(0, 'big', 0, { timeout: Infinity }).then(
        ({ length }) => length,
        ({ message }) => message,
      )
    throng({
      count: 1,
      plugins: [bus],
      master: (cluster) =>
        cluster.on('started', async () =>
          say('got', JSON.stringify(await Promise.all(Array.from({ length: 8 }, ask)))),
        ),
      worker() {},
    })
  })
  for (const result of await app.json('got')) assert.match(String(result), /^10485760$|too many messages are waiting/)
})
