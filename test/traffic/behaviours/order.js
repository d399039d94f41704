// Every order of listen, close, disconnect, crash and stop.
const { isRefused } = require('../../support/client')
const { until } = require('../../support/launch')
const { outcome, saw } = require('./observe')

/** Runs `steps`, the text of an async function, in one worker, and observes what it returns. */
const steps = (text, both) => ({
  app: new Function(
    '{ throng, say, handler }',
    '{ port }',
    `throng(1, async () => {
      const { once } = require('node:events')
      const make = () => require('node:http').createServer(handler)
      const up = async (server, ...args) => (await once(server.listen(...args), 'listening')) && server
      const down = (server) => new Promise((resolve) => server.close((error) => resolve(error?.code ?? 'closed')))
      const get = (port) => fetch('http://127.0.0.1:' + port).then(({ status }) => status)
      say('saw', JSON.stringify(await (async () => { ${text} })().catch((error) => error.code)))
    })`,
  ),
  observe: saw,
  both,
})

const disconnecting = (by) => ({
  app: ({ throng, web, say, gate }, { by }) => {
    const cluster = require('node:cluster')
    const ways = {
      'worker.disconnect() in the master': () => cluster.isPrimary && cluster.workers[1].disconnect(),
      'cluster.disconnect()': () => cluster.isPrimary && cluster.disconnect(),
      'worker.disconnect() in the worker': () => cluster.isWorker && cluster.worker.disconnect(),
      'disconnect()': (disconnect) => disconnect?.(),
    }
    throng({
      count: 1,
      master() {
        cluster.once('exit', (worker, code) => say('saw', JSON.stringify([code, worker.exitedAfterDisconnect])))
        gate('go').then(() => ways[by]())
      },
      worker(id, disconnect) {
        process.on('disconnect', () => process.exit())
        const server = web()
        if (id === 1) gate('go').then(() => ways[by](disconnect))
        // Under either launcher, the worker has let go of its socket by then.
        server.once('request', () => {
          const watch = setInterval(() => server._handle?.listen || clearInterval(watch, say('let go')), 5)
        })
      },
    })
  },
  data: { by },
  async observe(app) {
    await app.listening()
    const reply = outcome({ port: app.port, path: '/held' })
    await app.line('held by')
    app.open('go')
    await app.line('let go')
    app.open('release')
    return [await reply, await saw(app)]
  },
  both: [200, [0, true]],
})

module.exports = {
  'close, and listen again': steps(
    'const a = await up(make(), port); await down(a); await up(a, port); return get(port)',
    200,
  ),
  'close, and listen again at once': steps(
    '(await up(make(), port)).close(); await up(make(), port); return get(port)',
    200,
  ),
  'close, and listen on one host': steps(
    "await down(await up(make(), port)); await up(make(), port, '127.0.0.1'); return get(port)",
    200,
  ),
  'close, and listen(0) again': steps(
    `const ports = new Set()
    for (const _ of [1, 2, 3]) { const a = await up(make(), 0); ports.add(a.address().port); await down(a) }
    return ports.size > 1`,
    true,
  ),
  'close before the answer': {
    ...steps(
      'const a = make().listen(port); const code = await down(a); await up(make(), port); return [code, a.listening, await get(port)]',
      'EADDRINUSE',
    ),
    // Node's own master can crash on this, when the close arrives between its bind and its answer to the second listen.
    noControl: true,
  },
  'close twice': steps('const a = await up(make(), port); return [await down(a), await down(a), a.address()]', [
    'closed',
    'ERR_SERVER_NOT_RUNNING',
    null,
  ]),
  'listen twice with one server': steps('await up(await up(make(), port), port)', 'ERR_SERVER_ALREADY_LISTEN'),
  'listen twice on one port': steps('await up(make(), port); await up(make(), port)', 'EADDRINUSE'),
  'fail, and listen elsewhere': steps(
    "const a = make(); await up(a, port, '192.0.2.1').catch(() => {}); await up(a, port); return get(port)",
    200,
  ),
  'an abort signal closes': steps(
    `const control = new AbortController(); const a = await up(make(), { port, signal: control.signal })
    control.abort(); await once(a, 'close'); return a.listening`,
    false,
  ),
  'asyncDispose closes': steps(
    'const a = await up(make(), port); await a[Symbol.asyncDispose](); return a.listening',
    false,
  ),

  'one worker closes, and the other serves on': {
    app: ({ throng, web, say, gate }, { port }) =>
      throng(2, async (id) => {
        const server = web(port)
        await gate(`close${id}`)
        server.close(() => say('closed'))
      }),
    async observe(app, port) {
      await app.listening(2)
      app.open('close1')
      await app.line('closed')
      const served = [await outcome({ port }), await outcome({ port })]
      app.open('close2')
      return [served, await until(() => isRefused(port))]
    },
    both: [[200, 200], true],
  },

  ...Object.fromEntries(
    [
      'worker.disconnect() in the master',
      'cluster.disconnect()',
      'worker.disconnect() in the worker',
      'disconnect()',
    ].map((by) => [`${by}, with a slow request and an exit on the event`, disconnecting(by)]),
  ),

  ...Object.fromEntries(
    ['0', 'the same port'].map((where) => [
      `a SIGTERM handler listens on ${where}`,
      {
        app: ({ throng, web }, { port, where }) =>
          throng({
            count: 1,
            grace: 60_000,
            worker() {
              const server = web(where === '0' ? 0 : port)
              process.on('SIGTERM', () => server.close(() => web(where === '0' ? 0 : port)))
            },
          }),
        data: { where },
        async observe(app) {
          await app.listening()
          app.signal('SIGTERM')
          return outcome({ port: (await app.listening(2))[1].port })
        },
        both: 200,
      },
    ]),
  ),

  'a stop during a request': {
    app: ({ throng, web }) => throng(1, () => web()),
    async observe(app) {
      await app.listening()
      const reply = outcome({ port: app.port, path: '/held' })
      await app.line('held by')
      app.signal('SIGTERM')
      await until(() => isRefused(app.port))
      app.open('release')
      return reply
    },
    listed: 'A signal, with no handler',
    throng: 'ECONNRESET',
    ours: 200,
  },
}
