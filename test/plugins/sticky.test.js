const assert = require('node:assert/strict')
const { createHash, randomBytes } = require('node:crypto')
const { once } = require('node:events')
const { test } = require('node:test')
const { io } = require('socket.io-client')
const { slotOf } = require('../../dist/plugins/sticky/choose')
const { connect, oneConnection } = require('../support/client')
const { launch, certificateFiles, until } = require('../support/launch')
const { load } = require('../support/load')
const { needs } = require('../support/needs')
const { fc, holds } = require('../support/property')

const ADDRESSES = Array.from({ length: 12 }, (_, index) => `127.0.0.${index + 2}`)

const stuck = ({ throng, web, handler, whoami, certificate, say }, { by, tls, kind }) =>
  throng({
    count: 3,
    grace: Infinity,
    plugins: [require('thronged/sticky').sticky({ by }), require('thronged/reload').reload({ settle: 0 })],
    master: (cluster) => cluster.on('started', () => say('started')).on('exit', () => say('exit')),
    worker() {
      if (kind === 'net')
        return web(
          undefined,
          require('node:net').createServer((socket) => socket.end(`${whoami().slot}`)),
        )
      const route = async (request, response) => {
        if (request.url !== '/echo') return handler(request, response)
        const { headers, rawHeaders, socket } = request
        const seen = { ...whoami(), address: socket.remoteAddress, secure: socket.encrypted, headers, rawHeaders }
        response.writeHead(201, { 'Set-Cookie': ['a=1', 'b=2'], 'X-Seen': JSON.stringify(seen) })
        response.end(Buffer.concat(await request.toArray()).toString('hex'))
      }
      web(
        undefined,
        tls ? require('node:https').createServer(certificate(), route) : require('node:http').createServer(route),
      )
    },
  })

async function start(t, data, source = stuck) {
  const app = launch(t, source, { data, files: data.tls ? certificateFiles() : {} })
  await app.line('started')
  await app.listening(3)
  return app
}

const skip = needs('loopbackAddresses')
const FORWARDED = { header: 'X-Forwarded-For' }

for (const [name, by, tls, as] of [
  ['address', 'ip', false, (client) => ({ localAddress: client })],
  ['address, over TLS', 'ip', true, (client) => ({ localAddress: client })],
  [
    'header',
    FORWARDED,
    false,
    (client) => ({ headers: { 'x-forwarded-for': `${client}, 10.0.0.${randomBytes(1)[0]}` } }),
  ],
  [
    'cookie, over TLS',
    { cookie: 'sid' },
    true,
    (client) => ({ headers: { cookie: `xsid=${Math.random()}; sid=${client}` } }),
  ],
]) {
  test(`by ${name}: a client keeps its slot across a reload and a refork, and nothing is lost`, {
    skip: by === 'ip' && skip,
  }, async (t) => {
    const app = await start(t, { by, tls })
    const expected = ADDRESSES.map((client) => slotOf(client, 3))
    assert.equal(new Set(expected).size, 3)
    const check = async () => {
      const replies = await Promise.all(ADDRESSES.map((client) => app.get('/', { tls, ...as(client) })))
      assert.deepEqual(
        replies.map(({ json }) => json.slot),
        expected,
      )
    }
    const clients = load(t, app.port, { tls })
    app.signal('SIGUSR2')
    await until(() => check().then(() => app.matching(/^exit/).length === 3))
    assert.deepEqual(await clients.stop(), [])
    process.kill((await app.listening(6))[5].pid, 'SIGKILL')
    await app.line(/^exit/, 4)
    await check()
    const last = load(t, app.port, { tls, slow: 0, fresh: 4, untilRefused: true })
    await last.more()
    assert.equal(await app.stop(), 0)
    await last.done
    assert.deepEqual(last.failures, [])
  })
}

test('connections for a hung worker wait for its replacement', { skip }, async (t) => {
  const app = await start(t, {})
  const [localAddress] = ADDRESSES
  const cut = assert.rejects(app.get('/spin', { localAddress }))
  const pid = await app.json('spinning')
  const replies = Promise.all([1, 2, 3].map(() => app.get('/', { localAddress })))
  await app.get('/', { localAddress: ADDRESSES.find((client) => slotOf(client, 3) !== slotOf(localAddress, 3)) })
  process.kill(pid, 'SIGKILL')
  for (const { json } of await replies) assert.deepEqual([json.id, json.slot], [4, slotOf(localAddress, 3)])
  await cut
})

test('a connection waits while nobody listens, and moves as soon as its ready worker does', { skip }, async (t) => {
  const app = launch(t, ({ throng, web, gate, say }) =>
    throng({
      count: 2,
      readyWhen: 'ready',
      plugins: [require('thronged/sticky').sticky()],
      master(cluster) {
        cluster.on('ready', ({ id }) => say('ready', id)).on('exit', () => say('exit'))
        require('node:cluster').on('message', (worker) => worker.send('pong'))
      },
      async worker(id, _disconnect, self) {
        if (id === 2) web().on('listening', self.ready)
        if (id !== 1) return
        await gate('ready')
        self.ready()
        await gate('listen')
        // The master's answer comes after whatever it sent on hearing of this server.
        const server = web().on('listening', () => process.send('ping'))
        let taken = 0
        server.on('connection', () => taken++)
        process.on('message', () => say('taken', taken))
      },
    }),
  )
  const [{ pid }] = await app.listening()
  await app.line('ready 2')
  const [first, second] = [0, 1].map((slot) => ADDRESSES.find((client) => slotOf(client, 2) === slot))
  const socket = await connect({ port: app.port, host: '127.0.0.1', localAddress: first })
  socket.write('GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n')
  await app.get('/', { localAddress: second })
  process.kill(pid, 'SIGKILL')
  await app.line('exit')
  app.open('ready')
  await app.line('ready 1')
  app.open('listen')
  assert.equal(await app.json('taken'), 1)
  assert.match(await socket.ended, /^HTTP\/1.1 200 .*"slot":0/s)
})

test('the 10 s that a connection waits do not start anew when workers come and go', { skip }, async (t) => {
  const app = launch(t, ({ throng, web, gate, say }) =>
    throng({
      count: 2,
      readyWhen: 'ready',
      plugins: [require('thronged/sticky').sticky()],
      master(cluster) {
        const churn = () => cluster.replace({ slot: 0 }, { settle: 1000 }).then(churn, () => {})
        cluster.on('ready', ({ id }) => say('ready', id)).once('exit', churn)
      },
      // Only the first worker of slot 1 ever listens.
      worker(id, _disconnect, self) {
        if (id === 2) web().on('listening', self.ready)
        else if (self.slot === 0) return id === 1 ? gate('never') : self.ready()
      },
    }),
  )
  const [{ pid }] = await app.listening()
  await app.line('ready 2')
  const [first, second] = [0, 1].map((slot) => ADDRESSES.find((client) => slotOf(client, 2) === slot))
  const socket = await connect({ port: app.port, host: '127.0.0.1', localAddress: first })
  await app.get('/', { localAddress: second })
  process.kill(pid, 'SIGKILL')
  await until(() => socket.destroyed)
  assert.ok(app.matching(/^ready/).length > 3)
})

test("a connection waits past its 10 s while nobody listens, also for a replacement's second server", {
  skip,
}, async (t) => {
  const app = launch(t, ({ throng, web, gate, say, hurryTimers }) =>
    throng({
      count: 2,
      readyWhen: 'listening',
      plugins: [require('thronged/sticky').sticky()],
      master(cluster) {
        const { setTimeout } = globalThis
        cluster.on('ready', ({ id }) => say('ready', id))
        cluster.once('exit', () => {
          hurryTimers()
          say('exit')
        })
        process.on('SIGUSR2', () => setTimeout(say, 1001, 'overdue'))
      },
      // Slot 0 never comes back.
      async worker(id, _disconnect, self) {
        if (id > 2) {
          await gate(self.slot === 0 ? 'never' : 'boot')
          web('other.sock')
          void gate('listen').then(() => web())
        } else web()
      },
    }),
  )
  const workers = await app.listening(2)
  await app.line('ready', 2)
  const pidOf = (wanted) => workers.find(({ slot }) => slot === wanted).pid
  const [first, second] = [0, 1].map((slot) => ADDRESSES.find((client) => slotOf(client, 2) === slot))
  process.kill(pidOf(0), 'SIGKILL')
  await app.line('exit')
  const socket = await connect({ port: app.port, host: '127.0.0.1', localAddress: first })
  socket.write('GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n')
  await app.get('/', { localAddress: second })
  process.kill(pidOf(1), 'SIGKILL')
  app.signal('SIGUSR2')
  await app.line('overdue')
  app.open('boot')
  await app.line('ready', 3)
  app.open('listen')
  assert.match(await socket.ended, /^HTTP\/1.1 200 .*"slot":1/s)
})

test('after its 10 s a connection goes to another worker, though workers come and go', { skip }, async (t) => {
  const app = launch(t, ({ throng, web, gate, hurryTimers }) =>
    throng({
      count: 2,
      readyWhen: 'listening',
      plugins: [require('thronged/sticky').sticky()],
      master(cluster) {
        setInterval(() => cluster.scale(cluster.count === 2 ? 3 : 2), 300)
        hurryTimers()
      },
      worker: (_id, _disconnect, { slot }) => (slot === 1 ? web() : gate('never')),
    }),
  )
  await app.listening()
  const localAddress = ADDRESSES.find((client) => slotOf(client, 3) === 0)
  assert.equal((await app.get('/', { localAddress, timeout: 30_000 })).json.slot, 1)
})

test('a plain TCP server is sticky too', { skip }, async (t) => {
  const app = await start(t, { kind: 'net' })
  for (const localAddress of ADDRESSES) {
    const socket = await connect({ port: app.port, host: '127.0.0.1', localAddress })
    assert.equal(await socket.ended, String(slotOf(localAddress, 3)))
  }
})

test("over a proxy's one connection, each request reaches its own slot, byte for byte", async (t) => {
  const app = await start(t, { by: FORWARDED })
  const agent = oneConnection(t)
  const ports = new Set()
  const localAddress = needs('loopbackAddresses') ? '127.0.0.1' : '127.0.0.99'
  const digest = (text) => createHash('sha1').update(text).digest('hex')
  for (const [index, client] of ADDRESSES.entries()) {
    const body = randomBytes(2_000_000)
    const framing = [{ 'transfer-encoding': 'chunked' }, { expect: '100-continue' }][index % 3]
    const headers = { 'x-forwarded-for': client, 'x-thronged-origin': '["6.6.6.6"]', ...framing }
    const reply = await app.get('/echo', { agent, body, headers, localAddress })
    const seen = JSON.parse(reply.headers['x-seen'])
    assert.deepEqual([reply.status, seen.slot, seen.address], [201, slotOf(client, 3), localAddress])
    assert.deepEqual([seen.rawHeaders[0], reply.headers['set-cookie']], ['x-forwarded-for', ['a=1', 'b=2']])
    assert.equal(digest(reply.text), digest(body.toString('hex')))
    ports.add(reply.localPort)
  }
  assert.equal(ports.size, 1)
})

test('a client that sends no headers, or too many, is cut off', async (t) => {
  const app = await start(t, { by: FORWARDED })
  const [silent, wordy] = [await connect(app.port), await connect(app.port)]
  wordy.write(`GET / HTTP/1.1\r\n${'a: b\r\n'.repeat(10_000)}`)
  assert.match(await wordy.ended, /^HTTP\/1.1 431/)
  assert.equal(await silent.ended, '')
})

const chat = ({ throng, web, say, certificate }, { by, tls }) =>
  throng({
    count: 3,
    plugins: [require('thronged/sticky').sticky({ by })],
    master(cluster) {
      require('@socket.io/cluster-adapter').setupPrimary()
      cluster.on('started', () => say('started'))
    },
    worker(_id, _disconnect, { slot }) {
      const server = web(
        undefined,
        tls ? require('node:https').createServer(certificate()) : require('node:http').createServer(),
      )
      const sockets = new (require('socket.io').Server)(server, {
        adapter: require('@socket.io/cluster-adapter').createAdapter(),
      })
      sockets.on('connection', (socket) => {
        socket.on('slot', (answer) => answer(slot)).on('shout', (text) => sockets.emit('heard', text))
      })
    },
  })

for (const data of [{ by: 'ip' }, { by: FORWARDED }, { by: FORWARDED, tls: true }]) {
  test(`socket.io polls, upgrades and broadcasts across workers: ${JSON.stringify(data)}`, {
    skip: data.by === 'ip' && skip,
  }, async (t) => {
    const app = await start(t, data, chat)
    const clients = ADDRESSES.map((client, index) => {
      const socket = io(`${data.tls ? 'https' : 'http'}://127.0.0.1:${app.port}`, {
        forceNew: true,
        reconnection: false,
        rejectUnauthorized: false,
        upgrade: index % 2 === 0,
        extraHeaders: { 'x-forwarded-for': client },
        agent: new (require(data.tls ? 'node:https' : 'node:http').Agent)(
          data.by === 'ip' ? { localAddress: client } : {},
        ),
      })
      t.after(() => socket.close())
      return socket
    })
    const slots = await Promise.all(clients.map((socket) => socket.timeout(60_000).emitWithAck('slot')))
    assert.deepEqual(
      slots,
      ADDRESSES.map((client) => slotOf(client, 3)),
    )
    await until(() =>
      clients.every(({ io }, index) => io.engine.transport.name === (index % 2 ? 'polling' : 'websocket')),
    )
    const heard = Promise.all(clients.map((socket) => once(socket, 'heard')))
    clients[0].emit('shout', 'hello')
    assert.deepEqual(await heard, Array(clients.length).fill(['hello']))
  })
}

test('scaling up moves a client to the new slot or not at all', () =>
  holds(fc.string(), fc.integer({ min: 1, max: 64 }), (client, count) => {
    assert.ok([slotOf(client, count), count].includes(slotOf(client, count + 1)))
  }))

test('addresses spread evenly', () => {
  const shares = [0, 0, 0, 0]
  for (let index = 0; index < 8000; index++) shares[slotOf(`10.0.${index >> 8}.${index & 255}`, 4)]++
  assert.ok(Math.max(...shares) < 2200, String(shares))
})
