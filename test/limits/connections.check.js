const assert = require('node:assert/strict')
const net = require('node:net')
const { test } = require('node:test')
const { slotOf } = require('../../dist/plugins/sticky/choose')
const { HOST, connect } = require('../support/client')
const { until } = require('../support/launch')
const { needs } = require('../support/needs')
const { launchCapped, skip: noCap } = require('./capped')

const skip = noCap || needs('descriptors', 'loopbackAddresses')
const REQUEST = 'GET / HTTP/1.0\r\n\r\n'
/** Below the backlog. */
const AT_ONCE = 200
const LOOPBACK = Array.from({ length: 600 }, (_, at) => `127.2.${at >> 7}.${1 + (at % 128)}`)
/** Many, since each has too few ports for a flood. All are slot 1's under sticky, with two workers or three. */
const ADDRESSES = LOOPBACK.filter((address) => slotOf(address, 3) === 1)

class Flood {
  open = new Set()
  answered = 0
  closed = 0
  #made = 0

  constructor(t, port, text) {
    Object.assign(this, { port, text })
    t.after(() => this.end())
  }

  /** Opens `count` more, and waits after every few until no more than `mostOpen` are left. */
  async add(count, mostOpen) {
    for (let made = 0; made < count; made += AT_ONCE) {
      await Promise.all(Array.from({ length: AT_ONCE }, () => this.#connect()))
      await until(() => this.open.size <= mostOpen)
    }
  }

  end() {
    for (const socket of this.open) socket.destroy()
  }

  #connect() {
    const localAddress = ADDRESSES[this.#made++ % ADDRESSES.length]
    const socket = net.connect({ port: this.port, host: HOST, localAddress }).on('error', () => {})
    this.open.add(socket.resume())
    socket.write(this.text)
    socket.on('close', () => {
      this.open.delete(socket)
      this[socket.bytesRead > 0 ? 'answered' : 'closed']++
    })
    return new Promise((resolve) => socket.on('connect', resolve).on('close', resolve))
  }
}

/** A replacement never listens. */
const sticky = ({ throng, web, say, gate }, { by, count }) =>
  throng({
    count,
    readyWhen: 'listening',
    plugins: [require('thronged/sticky').sticky({ by })],
    master: (cluster) => cluster.on('started', () => setImmediate(say, 'started')),
    worker: (id) => (id > count ? gate('never') : web()),
  })

async function startSticky(t, by, count = 2) {
  const app = await launchCapped(t, sticky, { count, data: { by, count } })
  await app.line('started')
  return app
}

test('a full worker takes none of ten times the backlog, and serves again when it has room', { skip }, async (t) => {
  const app = await launchCapped(t, ({ throng, web }) =>
    throng({
      count: 1,
      worker() {
        // Which would end the one connection that fills it.
        Object.assign(web(), { maxConnections: 1, headersTimeout: 0, requestTimeout: 0 })
      },
    }),
  )
  const descriptors = () => require('node:fs').readdirSync(`/proc/${app.workers[0].pid}/fd`).length
  const before = descriptors()
  const sockets = []
  await app.tenTimes(async () => {
    // Past the backlog the kernel answers none, and they keep trying.
    for (let made = 0; made < 511; made++) sockets.push(net.connect(app.port, HOST).on('error', () => {}))
    await until(() => sockets.filter(({ connecting }) => !connecting).length >= 511)
  })
  // One more while it checks that it has descriptors left.
  assert.ok(descriptors() <= before + 2)
  assert.equal(sockets.filter(({ destroyed }) => destroyed).length, 0)
  for (const socket of sockets) socket.destroy()
  assert.equal((await app.get()).status, 200)
})

test('of ten times 10,000 connections for a hung sticky worker, the excess is closed or served', {
  skip,
}, async (t) => {
  const app = await startSticky(t)
  process.kill(app.workers[1].pid, 'SIGSTOP')
  const flood = new Flood(t, app.port, REQUEST)
  await app.tenTimes(() => flood.add(10_000, 10_000 + AT_ONCE))
  await until(() => flood.open.size === 10_000)
  process.kill(app.workers[1].pid, 'SIGCONT')
  await until(() => flood.open.size === 0)
  assert.ok(flood.answered >= 10_000, `${flood.answered}`)
})

test("a hung sticky worker that is at its limit costs no other slot's client", { skip }, async (t) => {
  const app = await startSticky(t, undefined, 3)
  process.kill(app.workers[1].pid, 'SIGSTOP')
  const flood = new Flood(t, app.port, REQUEST)
  await flood.add(10_000 + AT_ONCE, 10_000)
  // Some of these are accepted by the one healthy worker, and must be passed to the other.
  for (const localAddress of LOOPBACK.filter((address) => slotOf(address, 3) !== 1))
    assert.equal((await app.get('/', { localAddress })).json.slot, slotOf(localAddress, 3))
  process.kill(app.workers[1].pid, 'SIGCONT')
  await until(() => flood.open.size === 0)
})

test('of ten times 1000 connections for a slot with no worker, the excess is served by another', {
  skip,
}, async (t) => {
  const app = await startSticky(t)
  app.kill(app.workers[1])
  await app.line('starting a replacement')
  const flood = new Flood(t, app.port, REQUEST)
  await app.tenTimes(() => flood.add(1000, 1000))
  assert.equal(flood.closed, 0)
})

test('of ten times 1000 connections that cannot be passed on, the excess is served at once', { skip }, async (t) => {
  const app = await startSticky(t)
  for (const pid of [app.pid, app.workers[1].pid]) process.kill(pid, 'SIGSTOP')
  const flood = new Flood(t, app.port, REQUEST)
  await app.tenTimes(() => flood.add(1000, 1005))
  assert.equal(flood.closed, 0)
})

test('a request head of ten times 16 KB gets 431 where sticky reads it', { skip }, async (t) => {
  const app = await startSticky(t, { header: 'x-user' })
  await app.tenTimes(async () => {
    for (let sent = 0; sent < 50; sent++) {
      const socket = await connect(app.port)
      // The rest follows the answer, since a close with bytes unread is a reset, which may overtake it.
      socket.write(`GET / HTTP/1.1\r\nx-user: ${'x'.repeat(17 * 1024)}`)
      socket.once('data', () => socket.write('x'.repeat(143 * 1024)))
      assert.match(await socket.ended, /^HTTP\/1.1 431/)
    }
  })
})
