// Every form and option of listen(), and the options of a server that bear on accepting.
const { once } = require('node:events')
const fs = require('node:fs')
const net = require('node:net')
const { join } = require('node:path')
const { HOST, connect } = require('../../support/client')
const { cleanUp } = require('../../support/launch')
const { needs } = require('../../support/needs')
const { outcome, saw } = require('./observe')

/** Calls `listen(${args})` in one worker, and reports the address or the error. */
const listening = (args, before = '') =>
  new Function(
    '{ throng, say, handler }',
    '{ port }',
    `throng(1, () => {
      const server = require('node:http').createServer(handler)
      const report = (value) => say('saw', JSON.stringify(value))
      const failed = ({ code, syscall, address }) => report({ code, syscall, address })
      server.on('error', failed).on('listening', () => {
        const address = server.address()
        report([address?.port && address.port !== port ? { ...address, port: 'any' } : address, server.listening])
      })
      ${before}
      try { server.listen(${args}) } catch (error) { failed(error) }
    })`,
  )

const FORMS = [
  '',
  '() => {}',
  '0',
  'port',
  'String(port)',
  "port, '127.0.0.1'",
  "port, 'localhost'",
  "port, '::1', 16",
  "{ port, host: '0.0.0.0' }",
  "{ port, host: '::', ipv6Only: true }",
  '{ port, exclusive: true }',
  "{ port, host: '127.0.0.1', reusePort: true }",
  '{ port: null }',
  "'app.sock'",
  "{ path: 'app.sock', exclusive: true }",
  "'missing/app.sock'",
  "'index.js'",
  "port, '192.0.2.1'",
  '70000',
  '{}',
  '{ fd: 999 }',
]

const limited = ({ throng, web, handler }, { count, limit, drops }) =>
  throng(count, () => {
    const server = web(undefined, require('node:http').createServer(handler))
    Object.assign(server, { maxConnections: limit, dropMaxConnection: drops })
  })

async function taken(t, port) {
  const server = net.createServer().listen(port, HOST)
  cleanUp(t, () => server.close())
  await once(server, 'listening')
  return server
}

module.exports = {
  ...Object.fromEntries(FORMS.map((args) => [`listen(${args})`, { app: listening(args), observe: saw }])),

  'a port that another program has': {
    app: listening("port, '127.0.0.1'"),
    options: async (t, port) => void (await taken(t, port)),
    observe: saw,
    both: { code: 'EADDRINUSE', syscall: 'bind', address: '127.0.0.1' },
  },

  'one port on every interface and on one': {
    // macOS lets the two share the port.
    skip: needs('linux'),
    app: listening("port, '127.0.0.1'", "require('node:net').createServer().listen(port)"),
    observe: saw,
    both: { code: 'EADDRINUSE', syscall: 'bind', address: '127.0.0.1' },
  },

  "a descriptor of the master's": {
    app: listening('{ fd: 3 }'),
    async options(t, port) {
      const server = await taken(t, port)
      setImmediate(() => server.close())
      return { stdio: [server._handle.fd] }
    },
    observe: async (app, port) => [(await saw(app))[1], await outcome({ port })],
    both: [true, 200],
  },

  "a Unix socket's mode, and its file after the stop": {
    app: listening("{ path: 'app.sock', readableAll: true, writableAll: true }"),
    async observe(app) {
      await saw(app)
      const socketPath = join(app.dir, 'app.sock')
      const seen = [fs.statSync(socketPath).mode & 0o666, await outcome({ socketPath })]
      await app.stop()
      return [...seen, fs.existsSync(socketPath)]
    },
    both: [0o666, 200, false],
  },

  'the options of a server reach its sockets': {
    app: ({ throng, web, say }) =>
      throng(1, () => {
        const options = { pauseOnConnect: true, allowHalfOpen: true, highWaterMark: 1234, noDelay: true }
        const server = require('node:net').createServer(options, (socket) => {
          server.getConnections((_error, count) => {
            const { allowHalfOpen, readableHighWaterMark, remoteAddress } = socket
            say('saw', JSON.stringify([socket.isPaused(), allowHalfOpen, readableHighWaterMark, remoteAddress, count]))
          })
        })
        web(undefined, server)
      }),
    observe: async (app) => (await connect((await app.listening())[0].port)) && saw(app),
    both: [true, true, 1234, HOST, 1],
  },

  'an unref()ed server still serves': {
    app: ({ throng, web }) => throng(1, () => web().unref()),
    observe: async (app) => outcome({ port: (await app.listening())[0].port }),
    both: 200,
  },

  ...Object.fromEntries(
    [
      [4, 10, 36],
      [1, 1, 3],
      [2, 1, 8],
    ].map(([count, limit, requests]) => [
      `maxConnections ${limit} on ${count} workers, and ${requests} slow requests`,
      {
        app: limited,
        data: { count, limit },
        async observe(app) {
          await app.listening(count)
          const outcomes = Array.from({ length: requests }, () => outcome({ port: app.port, path: '/held' }))
          // No worker has room to spare while a client waits.
          await app.line('held by', Math.min(count * limit, requests))
          app.open('release')
          return [...new Set(await Promise.all(outcomes))]
        },
        both: [200],
      },
    ]),
  ),

  dropMaxConnection: {
    skip: needs('node22'),
    app: limited,
    data: { count: 1, limit: 1, drops: true },
    async observe(app) {
      await app.listening()
      void outcome({ port: app.port, path: '/held' })
      await app.line('held by')
      return (await connect(app.port)).ended
    },
    both: '',
  },
}
