// What the master sends to a worker that does not read for a while.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch } = require('../support/launch')

const SOCKETS = 50

/** The master sends a blocked worker numbers, each odd one with a socket. */
function backlog({ throng, say, blockUntil }, { sockets }) {
  const numbers = [...Array(2 * sockets).keys()]
  function master(cluster) {
    const channel = cluster.channel('own')
    const socket = require('node:net').createServer().listen(0, '127.0.0.1').unref()
    channel.on(async (_message, worker) => {
      const sent = numbers.map((number) => channel.send(worker, number, number % 2 ? socket : undefined))
      await new Promise(setImmediate)
      const inNodesQueue = require('node:cluster').workers[worker.id].process._handleQueue
      say('queued', inNodesQueue.filter(({ handle }) => handle).length)
      say('written', (await Promise.all(sent)).filter(Boolean).length)
    })
  }
  function worker(_id, _disconnect, self) {
    const channel = self.channel('own')
    const received = []
    channel.on((number, socket) => {
      socket?.close()
      if (received.push(socket ? `${number}+` : number) === numbers.length) say('received', received.join())
    })
    void channel.send('blocked')
    say('pid', process.pid)
    blockUntil('read')
  }
  throng({ count: 1, master, worker })
}

// Node goes through its whole queue at each acknowledgement, so 10,000 sockets there cost the master half a minute.
test("sockets for a blocked worker wait outside Node's queue, and arrive in order with the messages", async (t) => {
  const app = launch(t, backlog, { data: { sockets: SOCKETS } })
  assert.equal(await app.line('queued'), 'queued 1')
  app.open('read')
  const expected = Array.from({ length: SOCKETS }, (_, at) => `${2 * at},${2 * at + 1}+`).join()
  assert.equal(await app.line('received'), `received ${expected}`)
  assert.equal(await app.line('written'), `written ${2 * SOCKETS}`)
})

test('what waits behind a socket is reported as not written if the worker dies', async (t) => {
  const app = launch(t, backlog, { data: { sockets: SOCKETS } })
  await app.line('queued')
  process.kill(Number((await app.line('pid')).split(' ')[1]), 'SIGKILL')
  assert.equal(await app.line('written'), 'written 2')
})
