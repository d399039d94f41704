// Which worker accepts a connection, and that a worker which cannot serve leaves it to the others.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const net = require('node:net')
const { test } = require('node:test')
const { closeWhenEmpty } = require('../../.compiled/traffic/worker/close-when-empty')
const { HOST, connect } = require('../support/client')
const { launch, until } = require('../support/launch')

const FEW_DESCRIPTORS = ['sh', '-c', 'ulimit -n 128 && exec "$@"', 'sh']

/** Tells each client its slot. SIGWINCH has a worker use up its descriptors, or give them back. */
const greeting = ({ throng, web, say }, count) =>
  throng(count, (_id, _disconnect, { slot }) => {
    const fs = require('node:fs')
    const taken = []
    web(
      undefined,
      require('node:net').createServer((socket) => socket.on('error', () => {}).write(String(slot))),
    )
    process.on('SIGWINCH', () => {
      if (taken.length > 0) return say('freed', taken.splice(0).map(fs.closeSync).length)
      try {
        for (;;) taken.push(fs.openSync(process.execPath, 'r'))
      } catch (error) {
        say(error.code)
      }
    })
  })

/** The slot that greets a new client, or '' if the connection is closed first. */
async function greeted(socket) {
  return socket.received || String(await Promise.race([once(socket, 'data').catch(() => ''), socket.ended]))
}

test('a worker with no descriptors left takes no connections, says so once, and serves again later', async (t) => {
  const app = launch(t, greeting, { data: 3, prefix: FEW_DESCRIPTORS })
  const { pid, slot } = (await app.listening(3))[0]
  process.kill(pid, 'SIGWINCH')
  await app.line('EMFILE')
  await app.line('run out of file descriptors')
  const slots = []
  for (let opened = 0; opened < 100; opened++) slots.push(await greeted(await connect(app.port)))
  assert.deepEqual(
    slots.filter((one) => one === '' || one === String(slot)),
    [],
  )
  process.kill(pid, 'SIGWINCH')
  await app.line('freed')
  await until(async () => (await greeted(await connect(app.port))) === String(slot))
  assert.equal(app.matching('thronged:').length, 1)
})

test('clients that would use up the descriptors of the only worker wait, and all are served', async (t) => {
  const app = launch(t, greeting, { data: 1, prefix: FEW_DESCRIPTORS })
  await app.listening()
  const sockets = await Promise.all(Array.from({ length: 200 }, () => connect(app.port)))
  await app.line('run out of file descriptors')
  const slots = await Promise.all(sockets.map((socket) => greeted(socket).finally(() => socket.end())))
  assert.deepEqual(new Set(slots), new Set(['0']))
})

test('a connection whose handler writes and then throws is served exactly once', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng({
      count: 2,
      respawn: { delay: 0 },
      worker(id) {
        const server = require('node:net').createServer((socket) => {
          socket.on('error', () => {}).write(`${id};`)
          // The first worker keeps its connections, and so is over its share.
          if (id > 1) throw new Error('a bug')
        })
        web(undefined, server)
      },
    }),
  )
  await app.listening(2)
  const sockets = []
  await until(async () => {
    sockets.push(await connect(app.port))
    await greeted(sockets.at(-1))
    return app.matching('starting a replacement').length >= 4
  })
  app.signalAll('SIGKILL')
  for (const socket of sockets) assert.match(await socket.ended, /^\d+;$/)
})

test('a client that waits while every worker is full goes to the first that has room', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng(2, (id) => {
      const server = require('node:net').createServer((socket) => socket.resume().write(String(id)))
      web(undefined, server).maxConnections = 1
    }),
  )
  await app.listening(2)
  let holders = [await connect(app.port), await connect(app.port)]
  assert.deepEqual((await Promise.all(holders.map(greeted))).sort(), ['1', '2'])
  for (const _turn of [1, 2]) {
    const [leaving, staying] = holders
    const next = await connect(app.port)
    leaving.end()
    assert.equal(await greeted(next), leaving.received)
    holders = [staying, next]
  }
})

test('a client that connects while the app runs between a poll and the close is accepted, not reset', async () => {
  let accepted = 0
  const server = net.createServer((socket) => socket.end(`client ${++accepted}`)).listen(0, HOST)
  await once(server, 'listening')
  const { port } = server.address()
  // Both timers fall due together, so this runs just after the poll that found the queue empty.
  const late = new Promise((resolve) => setTimeout(() => setImmediate(() => resolve(connect(port))), 5))
  const closed = closeWhenEmpty(server, () => accepted, { quiet: 5, limit: 1000 })
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10)
  await closed
  assert.equal(await (await late).ended, 'client 1')
})
