// The channel between a master and a worker ends while a socket, or a long message, is on its way through it.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { test } = require('node:test')
const { launch } = require('../support/launch')

test("a socket just behind the master's answer to disconnect() does not crash the worker", async (t) => {
  const app = launch(t, ({ throng, say, blockUntil }) => {
    const isFarewell = (message) => message.act === 'exitedAfterDisconnect'
    function master() {
      const socket = require('node:net').createServer().listen(0, '127.0.0.1').unref()
      require('node:cluster').on('fork', (worker) =>
        worker.process.on('internalMessage', (message) => {
          if (isFarewell(message)) worker.send('late', socket, () => say('sent'))
        }),
      )
    }
    function worker(_id, disconnect) {
      const { send } = process
      process.send = (message, ...rest) => {
        send.call(process, message, ...rest)
        if (isFarewell(message)) blockUntil('read')
      }
      disconnect()
    }
    throng({ count: 1, lifetime: 0, grace: Infinity, master, worker })
  })
  await app.line('sent')
  app.open('read')
  assert.equal(await app.exitCode, 0)
  assert.deepEqual(app.lines, ['sent'])
})

test('a socket just behind a message on which the app closes the channel does not crash the master', async (t) => {
  const app = launch(t, ({ throng, say, blockUntil }) => {
    function master() {
      require('node:cluster').on('message', (worker, message) => {
        if (message === 'goodbye') return worker.process.disconnect()
        worker.send('blocked')
        blockUntil('read')
      })
    }
    function worker(_id, _disconnect, self) {
      const socket = require('node:dgram').createSocket('udp4').unref()
      socket.bind({ address: '127.0.0.1', exclusive: true }, () => process.send('block'))
      process.once('message', async () => {
        process.send('goodbye')
        say('sent', await self.channel('own').send('late', socket))
      })
    }
    throng({ count: 1, lifetime: 0, grace: Infinity, master, worker })
  })
  await app.line('sent true')
  app.open('read')
  assert.equal(await app.exitCode, 0)
  assert.equal(app.stderr, '')
})

/**
 * On `/held`, `sender` sends two sockets and the master blocks, with one of them unanswered and the other behind it. With
 * `fillsPipe`, the master sends more text than the pipe holds.
 */
function mortal({ throng, say, blockUntil, web }, { sender, disconnects, fillsPipe }) {
  const nodeCluster = require('node:cluster')
  const net = require('node:net')
  const connectTwice = (port) => [1, 2].map(() => net.connect(port, '127.0.0.1').unref())
  function master(cluster) {
    const channel = cluster.channel('own')
    const ownServer = () => net.createServer().listen(0, '127.0.0.1').unref()
    const sockets = [ownServer(), ownServer()]
    channel.on((_message, worker) => {
      void channel.send(worker, 'blocked')
      if (sender === 'master') for (const socket of sockets) void channel.send(worker, 'take', socket)
      if (fillsPipe) void channel.send(worker, 'x'.repeat(20_000_000))
      blockUntil('crash')
      throw new Error('the master fails')
    })
  }
  function worker(id, _disconnect, self) {
    // The master may fork a replacement for a worker that disconnects, before it blocks.
    if (id > 1) return
    const channel = self.channel('own')
    const server = web()
    self.onStop(() => say('hook', self.signal.reason.cause))
    process.once('disconnect', () => say('disconnected'))
    server.once('request', () => {
      if (!disconnects) return channel.send('block')
      self.signal.addEventListener('abort', () => channel.send('block'))
      nodeCluster.worker.disconnect()
    })
    channel.on(async (message) => {
      if (message !== 'blocked') return
      if (sender !== 'worker') return say('master blocked')
      const sockets = connectTwice(server.address().port)
      await Promise.all(sockets.map((socket) => require('node:events').once(socket, 'connect')))
      const sent = sockets.map((socket) => channel.send('take', socket))
      say('master blocked')
      say('written', ...(await Promise.all(sent)))
    })
  }
  throng({ count: 1, grace: Infinity, master, worker })
}

async function dieDuringRequest(t, code, data) {
  const app = launch(t, mortal, { data })
  await app.listening()
  const held = app.get('/held')
  await app.line('master blocked')
  if (code === 'SIGKILL') app.signal(code)
  else app.open('crash')
  await app.line('disconnected')
  app.open('release')
  assert.equal((await held).status, 200)
  assert.equal(await app.exitCode, code)
  assert.doesNotMatch(app.stderr, /ERR_/)
  return app
}

for (const code of ['SIGKILL', 1]) {
  test(`a worker drains and exits when a master that has not taken its socket dies with ${code}`, async (t) => {
    const app = await dieDuringRequest(t, code, { sender: 'worker' })
    assert.deepEqual(app.matching(/^(written|hook)/), ['written true false', 'hook orphan'])
  })
}

test('a worker drains and exits when its master crashes just after it sent a socket', async (t) => {
  const app = await dieDuringRequest(t, 1, { sender: 'master' })
  assert.deepEqual(app.matching(/^hook/), ['hook orphan'])
})

test('a worker drains and exits when its master crashes while the pipe to it is full', async (t) => {
  const app = await dieDuringRequest(t, 1, { fillsPipe: true })
  assert.deepEqual(app.matching(/^hook/), ['hook orphan'])
})

test('a worker that drains after worker.disconnect() notices that its master is killed', async (t) => {
  const app = await dieDuringRequest(t, 'SIGKILL', { disconnects: true })
  assert.deepEqual(app.matching(/^hook/), ['hook disconnect'])
})

test("a worker that sends a message before it has noticed its master's death still answers", async (t) => {
  const app = launch(t, ({ throng, say, blockUntil, web }) => {
    function worker(_id, _disconnect, self) {
      self.onStop(() => say('hook', self.signal.reason.cause))
      web().once('request', () => {
        say('blocked')
        blockUntil('send')
        process.send('news')
      })
    }
    throng({ count: 1, grace: Infinity, worker })
  })
  await app.listening()
  const reply = app.get('/slow')
  await app.line('blocked')
  app.signal('SIGKILL')
  await once(app.child, 'exit')
  app.open('send')
  assert.equal((await reply).status, 200)
  await app.line('hook orphan')
})
