// A socket.io chat across workers. sticky keeps each client's long-polling requests on one worker.
const { readFileSync } = require('node:fs')
const { createAdapter, setupPrimary } = require('@socket.io/cluster-adapter')
const { Server } = require('socket.io')
const throng = require('thronged')
const { serve } = require('thronged/serve')
const { sticky } = require('thronged/sticky')

const page = readFileSync(`${__dirname}/page.html`)

throng({
  // Without a proxy the header is missing, and the client's own address counts.
  plugins: [sticky({ by: { header: 'x-forwarded-for' } })],
  master: () => setupPrimary(),
  async worker(_id, _disconnect, { slot, signal }) {
    const server = await serve((_request, response) => response.setHeader('Content-Type', 'text/html').end(page))()
    const io = new Server(server, { adapter: createAdapter() })
    io.on('connection', (socket) => socket.on('say', (text) => io.emit('said', `slot ${slot}: ${String(text)}`)))
    // Clients reconnect by themselves, to the worker that takes this slot over.
    signal.addEventListener('abort', () => io.engine.close())
  },
})
