// An app whose handler does what each request's `script` header says, and records all that it observes on the way.
const { existsSync, writeFileSync } = require('node:fs')
const http = require('node:http')
const { setTimeout } = require('node:timers/promises')

/** What a handler can read of a response. */
function view(response) {
  const methods = Object.getOwnPropertyNames(response).filter((name) => typeof response[name] === 'function')
  const { headersSent, shouldKeepAlive, statusCode, statusMessage, writableEnded } = response
  const headers = [response.getHeaders(), response.getRawHeaderNames(), response.hasHeader('Connection')]
  return { headers, headersSent, shouldKeepAlive, statusCode, statusMessage, writableEnded, methods }
}

/** In a file, since long lines from two workers could mix in their common stdout. */
function record(id, seen) {
  writeFileSync(`seen-${id}`, JSON.stringify(seen))
  console.log(`saw ${id} `)
}

const STEPS = {
  pause: () => new Promise(setImmediate),
  async after(_response, id) {
    while (!existsSync(`seen-${id}`)) await setTimeout(5)
  },
  read: ({ req }) => req.toArray().then(String, ({ code }) => code),
  setHeaders: (response, pairs) => response.setHeaders(new Headers(pairs)),
  assign: (response, properties) => Object.assign(response, properties),
}

async function answer(request, response) {
  const { id, steps } = JSON.parse(request.headers.script)
  const seen = [request.method, request.httpVersion, request.rawHeaders, view(response)]
  for (const [name, ...args] of [...steps, ['end']]) {
    try {
      let result = STEPS[name] ? STEPS[name](response, ...args) : response[name](...args)
      if (result instanceof Promise) result = await result
      seen.push([name, result === response ? 'itself' : result, view(response)])
    } catch ({ code }) {
      seen.push([name, code, view(response)])
    }
  }
  // By then the responses that waited behind this one have been written too. Node may never emit their `finish`.
  await STEPS.pause()
  // The script has left it in a state in which it cannot be ended.
  if (!response.writableEnded) response.destroy()
  record(id, seen)
}

function tunnel(request, socket, head) {
  const status = request.method === 'CONNECT' ? '200 Connected' : '101 Switching Protocols\r\nConnection: Upgrade'
  socket.on('error', () => {}).end(`HTTP/1.1 ${status}\r\n\r\n`)
  record(JSON.parse(request.headers.script).id, [request.rawHeaders, String(head)])
  socket.resume()
}

const server = http.createServer({ keepAliveTimeout: 0 }, answer).on('upgrade', tunnel).on('connect', tunnel)
// A second worker listens elsewhere, so that the first always holds more than its share.
const port = Number(process.env.WORKER_ID) > 0 && process.env.UNEVEN ? 0 : process.env.PORT
server.listen(port, '127.0.0.1', () => console.log('listens'))
// With `handlers: 'first'`, a handler that leaves the server open makes a drain last as long as the test.
process.on('SIGTERM', () => console.log('draining'))
