// The channel between a master and a worker ends while a socket is on its way through it.
const assert = require('node:assert/strict')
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
