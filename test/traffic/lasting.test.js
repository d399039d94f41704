// Connections that cannot be shed are spread when they are opened.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { Agent } = require('node:http')
const http2 = require('node:http2')
const { test } = require('node:test')
const { WebSocket } = require('ws')
const { HOST, connect, request } = require('../support/client')
const { cleanUp, launch, until } = require('../support/launch')
const { load } = require('../support/load')

/** Each kind of server tells a client its slot. On SIGWINCH, the master says `heard` for each worker that answers it. */
const source = ({ throng, web, say, handler }, { kind, count, jobSlot }) =>
  throng({
    count,
    plugins: [require('thronged/reload').reload({ settle: 0 })],
    master(cluster) {
      const channel = cluster.channel('own')
      channel.on(() => say('heard'))
      process.on('SIGWINCH', () => cluster.workers().map((worker) => channel.send(worker, 'ask')))
      cluster.on('started', () => say('started')).on('exit', () => say('exit'))
    },
    worker(_id, _disconnect, self) {
      const { slot, signal } = self
      const channel = self.channel('own')
      channel.on(() => channel.send('answer'))
      process.on('internalMessage', ({ type, count }) => type === 'offer' && say(count > 0 ? 'pauses' : 'resumes'))
      if (slot === jobSlot) return
      const greet = (socket) => socket.on('error', () => {}).write(String(slot))
      if (kind === 'TCP') return web(undefined, require('node:net').createServer(greet))
      if (kind === 'HTTP/2') return web(undefined, require('node:http2').createServer(handler))
      const sockets = new (require('ws').WebSocketServer)({ server: web() })
      sockets.on('connection', (socket) => {
        socket.send(String(slot))
        if (signal.aborted) socket.close()
      })
      signal.onabort = () => sockets.clients.forEach((socket) => void socket.close())
    },
  })

const OPEN = {
  async WebSocket(t, port) {
    const socket = new WebSocket(`ws://${HOST}:${port}`)
    cleanUp(t, () => socket.terminate())
    return Number((await once(socket, 'message'))[0])
  },
  async 'HTTP/2'(t, port) {
    const session = http2.connect(`http://${HOST}:${port}`).on('error', () => {})
    cleanUp(t, () => session.destroy())
    return JSON.parse((await session.request().toArray()).join('')).slot
  },
  async TCP(_t, port) {
    const socket = await connect(port)
    return Number(socket.received || (await once(socket, 'data'))[0])
  },
}

async function start(t, kind, count) {
  const app = launch(t, source, { data: { kind, count } })
  await app.line('started')
  return [app, await app.listening(count)]
}

for (const [kind, open] of Object.entries(OPEN)) {
  test(`${kind}: a worker that has none gets the next connections, until all are even`, async (t) => {
    const [app, workers] = await start(t, kind, 3)
    const late = workers.find(({ slot }) => slot === 2)
    const shares = [0, 0, 0]
    process.kill(late.pid, 'SIGSTOP')
    for (let opened = 0; opened < 40; opened++) shares[await open(t, app.port)]++
    process.kill(late.pid, 'SIGCONT')
    assert.equal(shares[2], 0)
    for (let round = 1; round <= 52; round++) {
      // A busy machine may keep the master, or a worker, from running for as long as all these connections take.
      app.signal('SIGWINCH')
      await app.line('heard', 3 * round)
      for (let opened = 0; opened < 5; opened++) shares[await open(t, app.port)]++
    }
    assert.ok(Math.max(...shares) <= 115, String(shares))
  })
}

test('one WebSocket does not keep kept-alive clients from its worker', async (t) => {
  const [app] = await start(t, 'WebSocket', 2)
  await OPEN.WebSocket(t, app.port)
  // A worker that counted this connection before its upgrade counts again at its next one.
  await until(async () => (await request({ port: app.port })) && app.matching('pauses').length > 0)
  const agents = Array.from({ length: 40 }, () => new Agent({ keepAlive: true }))
  cleanUp(t, () => agents.map((agent) => agent.destroy()))
  await until(async () => {
    const shares = [0, 0]
    for (const agent of agents) shares[(await request({ port: app.port, agent })).json.slot]++
    return Math.max(...shares) <= 22
  })
  await app.line('resumes')
})

test('a worker with no port does not make the one that serves pause', async (t) => {
  const app = launch(t, source, { data: { kind: 'WebSocket', count: 2, jobSlot: 0 } })
  await app.line('started')
  await app.listening()
  for (let opened = 0; opened < 60; opened++) await OPEN.WebSocket(t, app.port)
  assert.equal(await app.stop(), 0)
  assert.deepEqual(app.matching('pauses'), [])
})

test('a hung worker strands nobody, though it holds the fewest', async (t) => {
  const [app, workers] = await start(t, 'WebSocket', 2)
  process.kill(workers[0].pid, 'SIGSTOP')
  for (let opened = 0; opened < 60; opened++) assert.equal(await OPEN.WebSocket(t, app.port), workers[1].slot)
})

test('a blocked master strands nobody', async (t) => {
  const [app] = await start(t, 'WebSocket', 2)
  for (let opened = 0; opened < 21; opened++) await OPEN.WebSocket(t, app.port)
  app.signal('SIGSTOP')
  for (let opened = 0; opened < 21; opened++) await OPEN.WebSocket(t, app.port)
})

test('no connection that is being passed on is lost to a reload or a stop', async (t) => {
  const [app] = await start(t, 'WebSocket', 3)
  const clients = load(t, app.port, { keptAlive: 1, slow: 0, fresh: 3, untilRefused: true })
  let running = true
  const opening = (async () => {
    for (let opened = 0; running && opened < 3000; opened++) await OPEN.WebSocket(t, app.port)
  })()
  await clients.more()
  app.signal('SIGUSR2')
  await app.line('exit', 3)
  running = false
  await opening
  assert.equal(await app.stop(), 0)
  await clients.done
  assert.deepEqual(clients.failures, [])
})

test('connections that wait for room under maxConnections are served through a stop', async (t) => {
  const app = launch(t, ({ throng, web, say }) =>
    throng({
      count: 1,
      grace: Infinity,
      worker(_id, _disconnect, self) {
        self.signal.onabort = () => say('stopping')
        web().maxConnections = 1
      },
    }),
  )
  await app.listening()
  const sockets = await Promise.all([1, 2, 3].map(() => connect(app.port)))
  for (const socket of sockets) socket.write('GET /held HTTP/1.0\r\n\r\n')
  await app.line('held by')
  app.signal('SIGTERM')
  await app.line('stopping')
  app.open('release')
  for (const socket of sockets) assert.match(await socket.ended, /^HTTP\/1.1 200/)
  assert.equal(await app.exitCode, 0)
})
