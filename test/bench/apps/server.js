// The app that every launcher runs. It has no shutdown code.
const { writeFileSync } = require('node:fs')
const { createServer } = require('node:http')

const body = JSON.stringify({ pid: process.pid })

function hello(request, response) {
  if (request.method === 'GET') response.end(body)
  else request.resume().on('end', () => response.end(body))
}

/** Express, with a fixed amount of work that takes a few milliseconds. */
function realistic() {
  const rows = Array.from({ length: 2500 }, (_, id) => ({ id, name: `row ${id}`, tags: ['a', 'b'] }))
  return require('express')().get('/', (_request, response) => {
    response.json({ pid: process.pid, rows: JSON.parse(JSON.stringify(rows)).length })
  })
}

const server = createServer(process.env.APP === 'express' ? realistic() : hello)
if (process.env.APP === 'ws')
  new (require('ws').WebSocketServer)({ server }).on('connection', (socket) => socket.send(body))

server.listen(Number(process.env.PORT), () => {
  // Not through stdout, which pm2 relays.
  writeFileSync(process.env.REPORTS, `${process.pid}\n`)
})
