// Clients for the loopback servers that the tests start.
const { once } = require('node:events')
const http = require('node:http')
const https = require('node:https')
const net = require('node:net')

const HOST = '127.0.0.1'

/** One request, never retried. On a fresh connection unless an `agent` is given. */
function request({ body, tls, ...options }) {
  return new Promise((resolve, reject) => {
    const settings = { host: HOST, agent: false, rejectUnauthorized: false, method: body ? 'POST' : 'GET', ...options }
    const outgoing = (tls ? https : http).request(settings, (response) => {
      const { statusCode: status, headers, socket } = response
      const { localPort } = socket
      response.toArray().then((chunks) => {
        const text = Buffer.concat(chunks).toString()
        resolve({
          status,
          headers,
          text,
          localPort,
          get json() {
            return JSON.parse(text)
          },
        })
      }, reject)
    })
    if (options.timeout) outgoing.on('timeout', () => outgoing.destroy(new Error('no answer')))
    outgoing.on('error', reject).end(body)
  })
}

/** An agent that sends everything over one kept-alive connection. */
function oneConnection(t) {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 })
  t.after(() => agent.destroy())
  return agent
}

/** A raw connection, with `received` so far and `ended`, a promise of all that was received. */
async function connect(address) {
  const socket = net.connect(typeof address === 'number' ? { port: address, host: HOST } : address)
  await once(socket, 'connect')
  socket.received = ''
  socket.on('error', () => {})
  socket.on('data', (chunk) => {
    socket.received += chunk
  })
  socket.ended = new Promise((resolve) => socket.on('close', () => resolve(socket.received)))
  return socket
}

function isRefused(address) {
  return connect(address).then(
    (socket) => !socket.destroy(),
    (error) => ['ECONNREFUSED', 'ENOENT'].includes(error.code),
  )
}

const handedOut = new Set()

/**
 * A port for an app that must be told one. It lies below the kernel's own range, so that no `listen(0)` or client takes
 * it meanwhile, and is held against other test processes by a lock on the port 10,000 above it.
 */
async function freePort() {
  const take = (port) =>
    new Promise((resolve) => {
      const server = net.createServer().on('error', () => resolve(undefined))
      server.listen(port, HOST, () => resolve(server.unref()))
    })
  for (let port = 12_000 + (process.pid % 5000); port < 22_000; port++) {
    if (handedOut.has(port) || !(await take(port + 10_000))) continue
    handedOut.add(port)
    const probe = await take(port)
    if (probe) return new Promise((resolve) => probe.close(() => resolve(port)))
  }
  throw new Error('no free port')
}

module.exports = { HOST, request, oneConnection, connect, isRefused, freePort }
