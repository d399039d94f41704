// Holds event streams open. For each message, it sends light traffic for that many seconds, and replies how many requests.
const { once } = require('node:events')
const { setTimeout: sleep } = require('node:timers/promises')
const { connect, request } = require('../../support/client')

const STREAMS = 8000
const AT_ONCE = 50
const REQUESTS_A_SECOND = 90
const port = Number(process.argv[2])

async function openStreams() {
  for (let opened = 0; opened < STREAMS / AT_ONCE; opened++) {
    const socket = await connect(port)
    socket.write('GET /events HTTP/1.1\r\nHost: a\r\n\r\n')
    await once(socket, 'data')
  }
}

process.on('disconnect', () => process.exit())
process.on('message', async (seconds) => {
  const count = seconds * REQUESTS_A_SECOND
  const began = performance.now()
  for (let sent = 0; sent < count; sent++) {
    await sleep(Math.max(0, began + (1000 * sent) / REQUESTS_A_SECOND - performance.now()))
    await request({ port })
  }
  process.send(count)
})
Promise.all(Array.from({ length: AT_ONCE }, openStreams)).then(() => process.send('open'))
