const assert = require('node:assert/strict')
const { once } = require('node:events')
const fs = require('node:fs')
const { PassThrough } = require('node:stream')
const { test } = require('node:test')
const { frameStream } = require('thronged/messaging')
const { folder, launch } = require('../support/launch')
const { fc, holds } = require('../support/property')

test('send, broadcast and request reach who they should, in order, with their types', async (t) => {
  const app = launch(t, ({ throng, say }) => {
    const bus = require('thronged/messaging').messaging()
    const numbers = []
    bus.on('hello', (_value, from) => say('hello', bus.id, bus.isMaster, 'from', from))
    bus.on('number', (value) => numbers.push(value))
    bus.on('numbers', async () => numbers)
    bus.on('echo', (value) => value)
    throng({
      count: 3,
      plugins: [bus],
      master: () => bus.broadcast('hello'),
      async worker(_id, _disconnect, { slot }) {
        if (slot !== 1) return
        bus.broadcast('hello')
        const sent = [...Array(2000).keys()]
        const value = [Buffer.from('hi'), new Map([[1, new Date(5)]]), 7n, undefined]
        for (const to of ['master', ' 2', 1]) {
          for (const number of sent) bus.send(to, 'number', number)
          if (to === 1) continue
          require('node:assert/strict').deepEqual(await bus.request(to, 'numbers'), sent)
          require('node:assert/strict').deepEqual(await bus.request(to, 'echo', value), value)
        }
        say('checked')
      },
    })
  })
  await app.line('checked')
  await app.line('hello', 6)
  assert.equal(await app.stop(), 0)
  const fromMaster = [0, 1, 2].map((slot) => `hello ${slot} false from master`)
  const fromWorker = ['hello 0 false from 1', 'hello 2 false from 1', 'hello master true from 1']
  assert.deepEqual(app.matching('hello').sort(), [...fromMaster, ...fromWorker].sort())
})

test('a request rejects with the reason', async (t) => {
  const app = launch(t, ({ throng, say }) => {
    const bus = require('thronged/messaging').messaging()
    bus.on('throw', () => Promise.reject(new RangeError('out of range')))
    bus.on('function', () => () => {})
    bus.on('never', () => new Promise(() => {}))
    bus.on('die', () => process.exit(3))
    bus.on('id', () => require('node:cluster').worker.id)
    const attempt = (...request) => bus.request(...request).then(say, (error) => say('rejected', String(error)))
    throng({
      count: 1,
      plugins: [bus],
      master: (cluster) =>
        cluster.on('started', async () => {
          for (const topic of ['throw', 'function', 'unknown']) await attempt(0, topic)
          await attempt(0, 'never', null, { timeout: '50ms' })
          await attempt(5, 'id')
          await attempt('nobody', 'id')
          await attempt(0, 'id', Buffer.alloc(17 * 2 ** 20))
          await attempt(0, 'die')
          say('waited for', await bus.request(0, 'id'))
        }),
      worker() {},
    })
  })
  await app.line('waited for 2')
  const reasons = [
    /RangeError: out of range/,
    /could not be cloned/,
    /no handler for 'unknown'/,
    /the request 'never' to 0 timed out after 50 ms/,
    /there is no slot 5/,
    /a receiver must be a slot or 'master'/,
    /a message may have 16777216 bytes/,
    /worker 1 \(slot 0\) died before it replied/,
  ]
  for (const [index, reason] of reasons.entries()) assert.match(app.matching('rejected')[index], reason)
})

test('the queue for a starting worker is bounded', async (t) => {
  const app = launch(t, ({ throng, say }) => {
    const bus = require('thronged/messaging').messaging()
    let count = 0
    bus.on('one', () => count++)
    bus.on('count', () => count)
    throng({
      count: 1,
      plugins: [bus],
      async master(cluster) {
        for (let sent = 0; sent < 10_500; sent++) bus.send(0, 'one')
        await bus.request(0, 'count').catch((error) => say(error.message))
        cluster.on('started', async () => say('received', await bus.request(0, 'count', null, { timeout: '1m' })))
      },
      worker() {},
    })
  })
  assert.equal(await app.json('received'), 10_000)
  assert.deepEqual(app.matching('too many').sort(), [
    "thronged: a message on 'one' was dropped: too many messages are waiting for slot 0",
    'thronged: too many messages are waiting for slot 0',
  ])
})

test('while two workers share a slot, the older receives, and both hear a broadcast', async (t) => {
  const app = launch(t, ({ throng, say }) => {
    const bus = require('thronged/messaging').messaging()
    throng({
      count: 1,
      plugins: [bus],
      master: (cluster) =>
        cluster.on('started', async () => {
          cluster.once('ready', () => bus.broadcast('news') ?? bus.request(0, 'id').then((id) => say('during', id)))
          await cluster.replace({ slot: 0 }, { settle: 1000 })
          say('after', await bus.request(0, 'id'))
        }),
      worker: (id) => [bus.on('id', () => id), bus.on('news', () => say('heard', id))],
    })
  })
  assert.deepEqual([await app.json('during'), await app.json('after')], [1, 2])
  assert.deepEqual(app.matching('heard').sort(), ['heard 1', 'heard 2'])
})

test('peers get direct streams with back-pressure, replacements too, and leave nothing to connect to', async (t) => {
  const TMPDIR = folder(t)
  const app = launch(
    t,
    ({ throng, say, gate }) => {
      const { messaging, frameStream } = require('thronged/messaging')
      const bus = messaging()
      bus.onPeer(async (stream, peer) => {
        const framed = frameStream(stream)
        let chunks = 0
        framed.on('message', (value) => {
          if (typeof value === 'string') say('greeting', value, 'to', bus.id, 'known as', peer)
          else if (++chunks === 200) say('received all')
        })
        framed.send(`from ${bus.id}`)
        if (bus.id !== 0 || peer !== 1) return
        await gate('pump')
        let waits = 0
        for (let sent = 0; sent < 200; sent++) {
          if (framed.send(Buffer.alloc(500_000))) continue
          await require('node:events').once(framed, 'drain')
          waits++
        }
        say('waits', waits)
      })
      throng({ count: 2, plugins: [bus], worker: (id) => say(`pid${id}`, process.pid) })
    },
    { env: { TMPDIR } },
  )
  await app.line('greeting', 6)
  process.kill(await app.json('pid2'), 'SIGKILL')
  await app.line('greeting', 10)
  for (const line of app.matching('greeting')) assert.match(line, /^greeting from (\w+) to (?!\1)\w+ known as \1$/)
  assert.deepEqual(fs.readdirSync(TMPDIR), ['node_modules'])
  // With the master frozen, nothing can be relayed.
  app.signal('SIGSTOP')
  app.open('pump')
  await app.line('received all')
  assert.ok((await app.json('waits')) > 0)
  app.signal('SIGCONT')
  assert.equal(await app.stop(), 0, app.stderr)
})

test('no value is refused for more bytes than it has', () => {
  const { leastSize } = require('../../dist/plugins/messaging/size')
  const kinds = {
    withMap: true,
    withSet: true,
    withTypedArray: true,
    withSparseArray: true,
    withDate: true,
    withBigInt: true,
  }
  return holds(fc.anything(kinds), (part) => {
    const value = [part, part, new Error('failed')]
    value.push(value)
    for (const sent of [part, value]) assert.ok(leastSize(sent, 2 ** 20) <= require('node:v8').serialize(sent).length)
  })
})

function framesOf(values) {
  const wire = new PassThrough({ highWaterMark: 2 ** 30 })
  const chunks = []
  wire.write = (chunk) => chunks.push(chunk)
  for (const value of values) frameStream(wire).send(value)
  return Buffer.concat(chunks)
}

async function read(chunks) {
  const stream = new PassThrough()
  const seen = { messages: [], errors: [] }
  const framed = frameStream(stream)
  framed.on('message', (value) => seen.messages.push(value)).on('error', (error) => seen.errors.push(error.message))
  for (const chunk of chunks) stream.write(chunk)
  await new Promise((resolve) => stream.on('close', resolve).end())
  return seen
}

const values = fc.array(fc.anything({ withBigInt: true, withMap: true, withSet: true, maxDepth: 2 }), { maxLength: 6 })

test('frames survive any split of their bytes', () =>
  holds(values, fc.array(fc.nat()), async (sent, cuts) => {
    const bytes = framesOf(sent)
    const ends = [...cuts.map((cut) => cut % (bytes.length + 1)), bytes.length].sort((a, b) => a - b)
    const chunks = ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end))
    assert.deepEqual(await read(chunks), { messages: structuredClone(sent), errors: [] })
  }))

test('any garbage after good frames is at most one error', () =>
  holds(values, fc.uint8Array({ minLength: 1 }), fc.boolean(), async (sent, garbage, framed) => {
    const header = Buffer.from(framed ? [0, 0, 0, garbage.length] : [])
    const { messages, errors } = await read([framesOf(sent), header, garbage])
    assert.deepEqual(messages.slice(0, sent.length), structuredClone(sent))
    assert.ok(errors.length === 1 || (errors.length === 0 && messages.length > sent.length))
  }))

test('garbage reads the same in any split of its bytes', () =>
  holds(fc.uint8Array(), fc.nat(12), fc.nat(), async (garbage, length, cut) => {
    const bytes = Buffer.concat([Buffer.from([0, 0, 0, length]), garbage])
    const at = cut % bytes.length
    assert.deepEqual(await read([bytes.subarray(0, at), bytes.subarray(at)]), await read([bytes]))
  }))

test('a frame past the limit is refused on its header, also with no error listener', async () => {
  assert.match((await read([Buffer.from([255, 255, 255, 255])])).errors[0], /must have 1 to 16777216 bytes/)
  const stream = new PassThrough()
  frameStream(stream)
  stream.write('not a frame')
  await once(stream, 'close')
  assert.ok(stream.destroyed)
})

test('64 messages of 1 MB may wait for a slot, and be on their way from a worker, and no more', async (t) => {
  const app = launch(t, ({ throng, say }) => {
    const bus = require('thronged/messaging').messaging()
    const value = Buffer.alloc(2 ** 20)
    let received = 0
    bus.on('one', () => received++)
    bus.on('flood', () => {
      let sent = 0
      try {
        for (; ; sent++) bus.send('master', 'nothing', value)
      } catch {
        say('counts', JSON.stringify({ received, sent }))
      }
    })
    throng({
      count: 1,
      plugins: [bus],
      master(cluster) {
        for (let sent = 0; sent < 70; sent++) bus.send(0, 'one', value)
        cluster.on('started', () => bus.on('first', () => bus.send(0, 'flood')))
      },
      worker: () => bus.on('one', () => received === 10 && bus.send('master', 'first')),
    })
  })
  assert.deepEqual(await app.json('counts'), { received: 64, sent: 64 })
})

test("the master keeps a stream's socket open until the worker has acknowledged it, as macOS needs", async (t) => {
  const app = launch(t, ({ throng, say, blockUntil }) => {
    const bus = require('thronged/messaging').messaging()
    throng({
      count: 1,
      plugins: [bus],
      master() {
        const sockets = []
        for (const name of ['net.client.socket', 'net.server.socket'])
          require('node:diagnostics_channel').subscribe(name, ({ socket }) => {
            sockets.push(socket.on('close', () => say('closed')))
          })
        bus.onPeer(() => setImmediate(() => say('open', sockets.filter(({ destroyed }) => !destroyed).length)))
      },
      worker() {
        bus.onPeer(() => say('has stream'))
        blockUntil('read')
      },
    })
  })
  assert.equal(await app.json('open'), 2)
  app.open('read')
  await app.line('has stream')
  await app.line('closed')
})
