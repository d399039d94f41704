// The settings and events of node:cluster, and workers that the app forks itself.
const { request } = require('../../support/client')
const { until } = require('../../support/launch')
const { outcome, saw } = require('./observe')

const OTHER = ({ web }, { port }) => web(port)

const forking = (when, exec) => ({
  app: ({ throng, web, gate }, { port, when, exec }) =>
    throng({
      count: 1,
      async master() {
        const cluster = require('node:cluster')
        const fork = () => {
          if (exec) cluster.setupPrimary({ exec })
          const worker = cluster.fork()
          cluster.setupPrimary({ exec: __filename })
          return require('node:events').once(worker, 'listening')
        }
        if (when === 'first') await fork()
        else void gate('fork').then(fork)
      },
      worker: () => web(port),
    }),
  data: { when, exec },
  options: () => ({ files: { 'other.js': OTHER } }),
  async observe(app, port) {
    await app.listening()
    app.open('fork')
    await app.listening(2)
    const ids = new Set()
    await until(async () => {
      for (const { json } of await Promise.all([1, 2, 3, 4].map(() => request({ port })))) ids.add(json.id)
      return ids.size === 2
    })
    return [...ids].sort()
  },
  both: [1, 2],
})

const setting = (settings, look, both) => ({
  app: new Function(
    '{ throng, web, say }',
    '{ port }',
    `const cluster = require('node:cluster')
    throng({
      count: 1,
      master() {
        ${settings}
        cluster.on('message', (worker, value) => say('saw', JSON.stringify([value instanceof Set ? 'a Set' : value, Boolean(worker.process.stdout)])))
      },
      worker: () => web(port).on('listening', () => process.send(${look})),
    })`,
  ),
  options: () => ({ files: { 'sub/empty': '' } }),
  observe: async (app, port) => [...(await saw(app)), await outcome({ port })],
  both: [...both, 200],
})

module.exports = {
  'the app forks a worker before the others': forking('first'),
  'the app forks a worker later': forking('later'),
  'the app forks another file before the others': forking('first', 'other.js'),
  'the app forks another file later': forking('later', 'other.js'),

  args: setting("cluster.setupPrimary({ args: ['a b'] })", 'process.argv.slice(2)', [['a b'], false]),
  execArgv: setting("cluster.setupPrimary({ execArgv: ['--no-warnings'] })", 'process.execArgv', [
    ['--no-warnings'],
    false,
  ]),
  cwd: setting("cluster.setupPrimary({ cwd: 'sub' })", 'process.cwd()', ['DIR/sub', false]),
  silent: setting('cluster.setupPrimary({ silent: true })', '1', [1, true]),
  stdio: setting("cluster.setupPrimary({ stdio: ['ignore', 'pipe', 'inherit', 'ipc'] })", '1', [1, true]),
  serialization: setting("cluster.setupPrimary({ serialization: 'advanced' })", 'new Set()', ['a Set', false]),
  SCHED_NONE: setting('cluster.schedulingPolicy = cluster.SCHED_NONE', '1', [1, false]),
  SCHED_RR: setting('cluster.schedulingPolicy = cluster.SCHED_RR', '1', [1, false]),

  'the events of a worker, in order': {
    app: ({ throng, web, say }, { port }) => {
      const cluster = require('node:cluster')
      const seen = []
      throng({
        count: 1,
        lifetime: 0,
        master() {
          for (const event of ['setup', 'fork', 'online', 'listening', 'message']) {
            cluster.on(event, (worker, detail) =>
              seen.push([event, worker.state, detail, Object.keys(cluster.settings).sort()]),
            )
          }
          cluster.on('message', (worker) => worker.disconnect())
          cluster.on('exit', (worker, code, signal) => {
            say('saw', JSON.stringify([seen, code, signal, worker.isDead(), worker.exitedAfterDisconnect]))
          })
        },
        worker: () =>
          web({ port, host: '127.0.0.1' }).on('listening', () =>
            setImmediate(() => process.send(cluster.worker.state)),
          ),
      })
    },
    observe: saw,
  },

  'the listening event of each kind of socket': {
    app: ({ throng, web, say }, { port }) =>
      throng({
        count: 1,
        master: () =>
          require('node:cluster').on('listening', (_worker, address) => say('event', JSON.stringify(address))),
        worker() {
          web(port)
          web('a.sock')
          require('node:dgram').createSocket('udp4').bind(port, '127.0.0.1')
        },
      }),
    observe: (app) => app.line(/^event/, 3).then(() => app.matching(/^event/).sort()),
  },

  'worker.kill() in the worker': {
    app: ({ throng, web, say }) =>
      throng({
        count: 1,
        lifetime: 0,
        master: () =>
          require('node:cluster').on('exit', (worker, code) =>
            say('saw', JSON.stringify([code, worker.exitedAfterDisconnect])),
          ),
        worker: () => web().on('request', () => require('node:cluster').worker.kill()),
      }),
    observe: async (app) => [await outcome({ port: (await app.listening())[0].port, path: '/held' }), await saw(app)],
    both: ['ECONNRESET', [0, true]],
  },

  'a worker sends a connection to the master': {
    app: ({ throng, web }) =>
      throng({
        count: 1,
        master: () =>
          require('node:cluster').on('message', (_worker, _text, socket) =>
            socket.resume().end('HTTP/1.0 204 None\r\n\r\n'),
          ),
        worker: () =>
          web(
            undefined,
            require('node:net').createServer({ pauseOnConnect: true }, (socket) => process.send('take', socket)),
          ),
      }),
    observe: async (app) => outcome({ port: (await app.listening())[0].port }),
    both: 204,
  },
}
