// The app that every launcher runs. It has no shutdown code.
const { writeFileSync } = require('node:fs')
const { createServer } = require('node:http')

// Watt's workers are threads of one process, so the thread's number goes behind the point.
const id = process.pid + (process.env.THREADS ? require('node:worker_threads').threadId / 1000 : 0)
const body = JSON.stringify({ pid: id })

function hello(request, response) {
  if (request.method === 'GET') response.end(body)
  else request.resume().on('end', () => response.end(body))
}

/** Express, with a fixed amount of work that takes a few milliseconds. */
function realistic() {
  const rows = Array.from({ length: 2500 }, (_, id) => ({ id, name: `row ${id}`, tags: ['a', 'b'] }))
  return require('express')().get('/', (_request, response) => {
    response.json({ pid: id, rows: JSON.parse(JSON.stringify(rows)).length })
  })
}

/** Answers after a second. Once 20 requests wait, a background job fails. */
function failing(fail) {
  let waiting = 0
  const job = setInterval(() => {
    if (waiting < 20) return
    clearInterval(job)
    fail(new Error('a background job failed'))
  }, 10)
  return (request, response) => {
    waiting++
    setTimeout(hello, 1000, request, response)
  }
}

/** `/block/50` holds the worker for 50 ms, as `execSync` would. It uses no CPU, so that few cores are no limit. */
function blocking(request, response) {
  const time = Number(request.url.split('/block/')[1])
  if (time) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, time)
  hello(request, response)
}

function streaming(request, response) {
  if (request.url !== '/events') return hello(request, response)
  response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: open\n\n')
}

const HANDLERS = {
  blocking: () => blocking,
  streaming: () => streaming,
  express: realistic,
  throwing: () => failing(require('node:assert').fail),
  rejecting: () => failing((error) => Promise.reject(error)),
}

const server = createServer(HANDLERS[process.env.APP]?.() ?? hello)
if (process.env.APP === 'ws')
  new (require('ws').WebSocketServer)({ server }).on('connection', (socket) => socket.send(body))

server.listen(Number(process.env.PORT), () => {
  // Not through stdout, which pm2 relays.
  writeFileSync(process.env.REPORTS, `${id}\n`)
})
