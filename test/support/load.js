// Steady load on a loopback server: kept-alive POSTs, fresh connections and slow responses. Nothing is retried.
const http = require('node:http')
const http2 = require('node:http2')
const https = require('node:https')
const { HOST, request } = require('./client')
const { cleanUp, until } = require('./launch')

const BODY = 'x'.repeat(300)
const LONGEST_RUN = 120_000
/** A request with no answer by then is lost. */
const STRANDED = 30_000
const MOST_REQUESTS = 2_000_000

function http1Client(port, tls, keepAlive) {
  const agent = keepAlive && new (tls ? https : http).Agent({ keepAlive, maxSockets: 1 })
  return {
    send: (path) => request({ port, tls, agent, path, body: BODY, timeout: STRANDED }),
    close: () => agent?.destroy?.(),
  }
}

function http2Client(port, tls, keepAlive) {
  let session
  const send = (path) =>
    new Promise((resolve, reject) => {
      if (!keepAlive) session?.close()
      if (!session || session.closed || session.destroyed) {
        session = http2.connect(`${tls ? 'https' : 'http'}://${HOST}:${port}`, { rejectUnauthorized: false })
        session.on('error', () => {})
      }
      const stream = session.request({ ':path': path, ':method': 'POST' }).on('error', reject)
      stream.on('close', () => stream.sentStatus || reject(new Error('stream closed without a response')))
      stream.on('response', (headers) => {
        stream.sentStatus = true
        stream.toArray().then((chunks) => resolve({ status: headers[':status'], text: chunks.join('') }), reject)
      })
      stream.end(BODY)
    })
  return { send, close: () => session?.destroy() }
}

/**
 * Starts the clients. With `untilRefused`, a client ends when the port has closed, which is no failure.
 * `failures` lists every other request that did not get a whole 200.
 */
function load(t, port, { tls = false, h2 = false, keptAlive = 4, fresh = 1, slow = 2, untilRefused, path = '/' } = {}) {
  const state = { answered: 0, failures: [], pids: new Set(), last: undefined }
  const deadline = Date.now() + LONGEST_RUN
  let running = true
  const lane = async (keepAlive, target) => {
    const client = (h2 ? http2Client : http1Client)(port, tls, keepAlive)
    while (running && Date.now() < deadline && state.answered + state.failures.length < MOST_REQUESTS) {
      try {
        const { status, text } = await client.send(target)
        if (status !== 200) throw new Error(`status ${status}`)
        state.last = JSON.parse(text)
        state.pids.add(state.last.pid)
        state.answered++
      } catch (error) {
        if (untilRefused && (error.cause ?? error).code === 'ECONNREFUSED') break
        state.failures.push(`${keepAlive ? 'kept-alive' : 'fresh'} ${target}: ${error.message}`)
      }
    }
    client.close()
  }
  const lanes = (count, keepAlive, target) => Array.from({ length: count }, () => lane(keepAlive, target))
  const done = Promise.all([
    ...lanes(keptAlive, true, path),
    ...lanes(fresh, false, path),
    ...lanes(slow, true, '/slow'),
  ])
  cleanUp(t, () => {
    running = false
  })
  return Object.assign(state, {
    done,
    /** Waits for `count` more answers. */
    more(count = 50) {
      const wanted = state.answered + count
      return until(() => state.answered >= wanted)
    },
    /** Ends the load, and returns the failures. */
    async stop() {
      running = false
      await done
      return state.failures
    },
  })
}

module.exports = { load }
