const assert = require('node:assert/strict')
const { test } = require('node:test')
const { connect } = require('../support/client')
const { MB, launchCapped, skip } = require('./capped')

/** A request for `/call/size/count` has the worker make that call, and is answered with what became of each. */
const main = ({ throng, web, say }) => {
  const { messaging, frameStream } = require('thronged/messaging')
  const bus = messaging()
  const big = (size) => Buffer.alloc(size)
  bus.on('answer', (size) => big(size))
  const calls = {
    send: (size) => bus.send('master', 'nothing', big(size)),
    broadcast: (size) => bus.broadcast('nothing', big(size)),
    request: (size) => bus.request('master', 'nothing', big(size)),
    reply: (size) => bus.request('master', 'answer', size),
    frame: (size) => frameStream(new (require('node:stream').PassThrough)()).send(big(size)),
    list: (size) => bus.send('master', 'nothing', { rows: Array(size / 160).fill('x'.repeat(160)) }),
    map: (size) => bus.send('master', 'nothing', new Map([['file', new Set([new ArrayBuffer(size)])]])),
    topic: (size) => bus.send('master', 'x'.repeat(size)),
  }
  throng({
    count: 1,
    plugins: [bus],
    worker() {
      const server = require('node:http').createServer(async (request, response) => {
        const [, call, size, count = 1] = request.url.split('/')
        const results = new Set()
        for (let made = 0; made < count; made++) {
          try {
            await calls[call](Number(size))
            results.add('taken')
          } catch (error) {
            results.add(error.message)
          }
        }
        response.end([...results].join('\n'))
      })
      web(undefined, server)
      const frames = require('node:net').createServer((socket) => {
        frameStream(socket).on('error', (error) => say('refused', error.message))
      })
      frames.listen(0, '127.0.0.1', () => say('frames', frames.address().port))
    },
  })
}

for (const call of ['send', 'broadcast', 'request', 'reply', 'frame', 'list', 'map']) {
  test(`a value of ten times 16 MB is refused in a ${call}`, { skip }, async (t) => {
    const app = await launchCapped(t, main)
    await app.tenTimes(async () => {
      assert.match(
        (await app.get(`/${call}/${160 * MB}`)).text,
        /^thronged: a message may have 16777216 bytes, but has/,
      )
    })
  })
}

test('a topic of ten times 1000 characters is refused', { skip }, async (t) => {
  const app = await launchCapped(t, main)
  await app.tenTimes(async () => assert.match((await app.get('/topic/10000/100')).text, /^thronged: a topic must be/))
})

for (const [size, count] of [
  [MB, 65],
  [1, 130_000],
]) {
  test(`ten times 64 MB in values of ${size} bytes, for a master that reads nothing, are refused`, {
    skip,
  }, async (t) => {
    const app = await launchCapped(t, main)
    app.signal('SIGSTOP')
    await app.tenTimes(async () => {
      assert.match((await app.get(`/send/${size}/${count}`)).text, /too many messages are waiting for the master$/)
    })
  })
}

test('a frame of ten times 16 MB ends its stream at the header', { skip }, async (t) => {
  const app = await launchCapped(t, main)
  const port = await app.json('frames')
  const frame = Buffer.alloc(4 + 160 * MB)
  frame.writeUInt32BE(160 * MB)
  await app.tenTimes(async (turn) => {
    const socket = await connect(port)
    socket.write(frame)
    await socket.ended
    await app.line('refused thronged: a frame must have 1 to 16777216 bytes, but claims 167772160', turn + 1)
  })
})

for (const [state, signal, size, count] of [
  ['is hung', 'SIGSTOP', MB, 64],
  ['is hung', 'SIGSTOP', 1, 10_000],
  ['has no worker', 'SIGKILL', MB, 64],
  ['has no worker', 'SIGKILL', 1, 10_000],
]) {
  test(`ten times ${count} values of ${size} bytes for a slot that ${state} are dropped`, { skip }, async (t) => {
    const app = await launchCapped(
      t,
      ({ throng, web, say, gate }, { size, count }) => {
        const bus = require('thronged/messaging').messaging()
        throng({
          count: 1,
          readyWhen: 'listening',
          plugins: [bus],
          master(cluster) {
            cluster.on('started', () => say('started'))
            process.on('SIGWINCH', () => {
              for (let sent = 0; sent < count; sent++) bus.send(0, 'flood', Buffer.alloc(size))
              say('sent')
            })
          },
          worker: (id) => (id > 1 ? gate('never') : web()),
        })
      },
      { data: { size, count } },
    )
    await app.line('started')
    app.kill(app.workers[0], signal)
    if (signal === 'SIGKILL') await app.line('starting a replacement')
    await app.tenTimes(async (turn) => {
      app.signal('SIGWINCH')
      await app.line(/^sent/, turn + 1)
    })
    await app.line("a message on 'flood' was dropped: too many messages are waiting for slot 0")
  })
}
