const assert = require('node:assert/strict')
const { readdirSync } = require('node:fs')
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

async function startSticky(t, by, count = 2, descriptors = undefined) {
  const app = await launchCapped(t, sticky, { count, descriptors, data: { by, count } })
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
  const descriptors = () => readdirSync(`/proc/${app.workers[0].pid}/fd`).length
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

const descriptorsOf = (pid) => readdirSync(`/proc/${pid}/fd`).length

test('3000 pipelined requests with different cookies are answered in order, over few links', { skip }, async (t) => {
  const app = await startSticky(t, { cookie: 'user' }, 2, 1024)
  const pids = [app.pid, ...app.workers.map(({ pid }) => pid)]
  const before = pids.map(descriptorsOf)
  const users = Array.from({ length: 3000 }, (_, user) => `user${user}`)
  const pipelined = (path) =>
    users.map((user) => `GET ${path} HTTP/1.1\r\nHost: a\r\nCookie: user=${user}\r\n\r\n`).join('')
  const socket = await connect(app.port)
  socket.write(pipelined('/') + REQUEST)
  assert.equal((await app.get()).status, 200)
  const slots = [...(await socket.ended).matchAll(/"slot":(\d)/g)].map(([, slot]) => Number(slot))
  assert.deepEqual(
    slots,
    [...users, HOST].map((client) => slotOf(client, 2)),
  )
  const growth = () => Math.max(...pids.map((pid, at) => descriptorsOf(pid) - before[at]))
  assert.ok(growth() <= 20, `${growth()}`)

  // Each of these holds its links until its client leaves, and no longer.
  await app.tenTimes(async () => {
    const leaving = await connect(app.port)
    leaving.write(pipelined('/endless').slice(0, 20_000))
    await until(() => leaving.received.includes('begun'))
    leaving.destroy()
  })
  await until(() => growth() <= 20)
  // A link that was asked for may still be in the making, and has a folder for that instant. One left behind would stay.
  await until(() => !readdirSync(app.dir).some((name) => name.startsWith('thronged-')))
  assert.equal(app.stderr, '')
})

test('with 1024 descriptors and ten times as many clients of a hung sticky worker, the master forks', {
  skip,
}, async (t) => {
  const app = await startSticky(t, undefined, 3, 1024)
  process.kill(app.workers[1].pid, 'SIGSTOP')
  const flood = new Flood(t, app.port, REQUEST)
  await app.tenTimes(() => flood.add(1000, 400))
  for (const localAddress of LOOPBACK.filter((address) => slotOf(address, 3) !== 1).slice(0, 50))
    assert.equal((await app.get('/', { localAddress })).json.slot, slotOf(localAddress, 3))
  const children = () =>
    require('node:fs').readFileSync(`/proc/${app.pid}/task/${app.pid}/children`, 'utf8').trim().split(' ')
  app.kill(app.workers[0])
  await until(() => children().length === 3 && !children().includes(String(app.workers[0].pid)))
  assert.doesNotMatch(app.stderr, /EMFILE/)
})

test('of ten times the upgrades of 48 KB that may wait for a hung sticky worker, the excess is closed', {
  skip,
}, async (t) => {
  const main = ({ throng, web, say }) =>
    throng({
      count: 2,
      plugins: [require('thronged/sticky').sticky({ by: { cookie: 'user' } })],
      master: (cluster) => cluster.on('started', () => setImmediate(say, 'started')),
      worker: () => web().on('upgrade', (_request, socket) => socket.destroy()),
    })
  const app = await launchCapped(t, main, { count: 2 })
  await app.line('started')
  process.kill(app.workers[1].pid, 'SIGSTOP')
  const head = 'GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: a\r\n\r\n'
  const flood = new Flood(t, app.port, head + 'x'.repeat(48 * 1024))
  await app.tenTimes(() => flood.add(600, 1000))
  assert.ok(flood.open.size > 500, `${flood.open.size}`)
})

test('a master that serves too can fork, after ten times the connections that it has room for', { skip }, async (t) => {
  const main = ({ throng, handler, announce }) => {
    const server = require('node:http').createServer(handler)
    const listens = require('node:cluster').isWorker ? announce(server) : server
    const serving = require('thronged/serve').serve(listens, { listen: 0, host: '127.0.0.1' })
    throng({ count: 1, master: serving, worker: serving })
  }
  const app = await launchCapped(t, main, { descriptors: 1024 })
  process.kill(app.workers[0].pid, 'SIGSTOP')
  const flood = new Flood(t, app.port, '')
  await app.tenTimes(() => flood.add(400, 1024 - 640))
  app.kill(app.workers[0])
  await app.listening(2)
  assert.doesNotMatch(app.stderr, /EMFILE/)
})
