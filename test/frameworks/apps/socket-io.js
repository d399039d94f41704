const { Server } = require('socket.io')
const { quick, handler, hook } = require('./work')

const server = require('node:http').createServer(handler)
const io = new Server(server)
io.on('connection', (socket) => socket.on('who', (reply) => reply(quick())))
server.listen(process.env.PORT)

process.on('SIGTERM', () => io.close(hook))
