// The app under chaos, with every plugin on. Its text is copied into a scratch folder.
module.exports = ({ throng, web, say, handler }, { port }) => {
  const plugin = (name, options) => require(`thronged/${name}`)[name](options)
  const bus = plugin('messaging')
  bus.onPeer((stream) => stream.resume().write('hello'))
  throng({
    count: 3,
    grace: '6s',
    respawn: { maxDelay: '500ms' },
    plugins: [
      plugin('reload', { settle: 100, batch: 2, surge: 4, check: '/', timeout: '3s' }),
      plugin('watch', { paths: 'release' }),
      plugin('heartbeat', { interval: 200, timeout: '3s' }),
      plugin('recycle', { requests: 3000, memory: '1GB' }),
      plugin('health', { port: 0, host: '127.0.0.1' }),
      plugin('metrics', { port: 0, adaptor() {} }),
      plugin('guard'),
      plugin('sticky'),
      plugin('identity', { name: 'chaos' }),
      plugin('reap'),
      plugin('control'),
      bus,
    ],
    master(cluster) {
      cluster.beforeFork(({ env, tag }) => Object.assign(env, tag && { IS_SUCCESSOR: '1' }))
      cluster.on('fork', ({ pid }) => say('fork', pid))
      cluster.on('exit', ({ pid }, _code, _signal, cause) => say('exit', pid, cause))
      process.on('SIGURG', () => {
        for (let line = 0; line < 300; line++) cluster.log.warn('filling the log'.padEnd(2000, '.'))
        say('filled')
      })
      process.on('SIGWINCH', () => {
        cluster.scale(require('node:fs').readFileSync('count', 'utf8'))
        say('workers', JSON.stringify(cluster.workers()))
      })
    },
    worker() {
      const { status } = require('./release/code.js')
      // Only a reload's successors are checked, and a release in place cannot be kept from a crashed worker's replacement.
      const isSick = status && process.env.IS_SUCCESSOR
      const jobs = []
      setInterval(() => jobs.shift()?.(), 20)
      const holds = (socket) => say('holds', process.pid, socket.remoteAddress)
      require('node:diagnostics_channel').subscribe('net.server.socket', ({ socket }) => holds(socket))
      // A worker that was signalled accepts all the clients in the kernel's queue before its server sees any of them.
      const holdsHandle = (handle, peer = {}) => handle.getpeername(peer) || holds({ remoteAddress: peer.address })
      const init = (_id, type, _trigger, handle) => type === 'TCPWRAP' && process.nextTick(holdsHandle, handle)
      require('node:async_hooks').createHook({ init }).enable()
      const server = require('node:http').createServer((request, response) => {
        if (isSick) return response.writeHead(status).end()
        if (request.url === '/job') {
          say('doomed', process.pid)
          jobs.push(() => Promise.reject(new Error('a job failed')))
        }
        if (request.url === '/throw') return setTimeout(() => JSON.parse('{'))
        if (request.url === '/slow') bus.broadcast('slow')
        handler(request, response)
      })
      web({ port, host: '127.0.0.1' }, server.on('connection', holds))
      web('app.sock')
    },
  })
}
