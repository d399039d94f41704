// A handler whose client has left may be halfway through its work, so a stop waits for it.
const assert = require('node:assert/strict')
const http2 = require('node:http2')
const { describe, test } = require('node:test')
const tls = require('node:tls')
const { HOST, connect } = require('../support/client')
const { certificateFiles, launch } = require('../support/launch')

const KINDS = ['http', 'https', 'http2', 'http2 core']
const files = certificateFiles()

/** One server of each kind. Each transfer ends a while after the one before it, when the stop could have been over. */
const bank = ({ throng, web, say, gate, sleep, certificate, hurryTimers }, { handler, hurry, ...options }) =>
  throng({
    count: 1,
    grace: 60_000,
    ...options,
    plugins: [require('thronged/reload').reload({ settle: 0 })],
    worker(_id, disconnect, self) {
      const { Readable } = require('node:stream')
      const stopping = require('node:events').once(self.signal, 'abort')
      stopping.then(() => say('stopping'))
      self.onStop(() => say('hook', self.id))
      const routes = {
        async '/transfer'(response) {
          await gate('credit')
          await sleep(200)
          say('credit')
          if (!response.respond) return response.end('done')
          require('node:assert').throws(() => response.respond(), { code: 'ERR_HTTP2_INVALID_STREAM' })
        },
        '/never'() {},
        '/stream': (response) => response.write('begun'),
        '/silent-stream': (response) => response.setHeader('Content-Type', 'text/event-stream'),
        '/late-stream': (response) => stopping.then(() => response.write('begun')),
        '/late-pipe': (response) => stopping.then(() => new Readable({ read() {} }).pipe(response)),
        '/destroy': (response) => stopping.then(() => response.destroy()),
      }
      const route = (path, response) => {
        response.on('close', () => say('left')).on('error', () => {})
        routes[path](response)
        say('debit')
      }
      const answer = (request, response) => route(request.url, response)
      const servers = {
        http: require('node:http').createServer(answer),
        https: require('node:https').createServer(certificate(), answer),
        http2: require('node:http2').createServer(answer),
        'http2 core': require('node:http2')
          .createServer()
          .on('stream', (stream, headers) => route(headers[':path'], stream)),
      }
      for (const [kind, server] of Object.entries(servers))
        web(undefined, server).on('listening', () => say(`${kind}: ${server.address().port}`))
      const closeAll = () =>
        Promise.all(Object.values(servers).map((server) => new Promise((done) => server.close(done))))
      const handlers = {
        disconnects: () => closeAll().then(disconnect),
        closes: closeAll,
        exits: () => process.exit(),
        cuts() {
          servers.http.closeAllConnections()
          closeAll()
        },
      }
      if (handler) process.on('SIGTERM', handlers[handler])
      if (hurry) hurryTimers()
    },
  })

async function start(t, data = {}) {
  const app = launch(t, bank, { data, files })
  await app.listening(KINDS.length)
  let [asked, left] = [0, 0]
  /** Resolves, once the handler runs, to a function that makes the client leave. */
  app.ask = async (kind, path) => {
    const port = Number((await app.line(`${kind}: `)).split(': ')[1])
    let client
    if (kind.startsWith('http2')) {
      client = http2.connect(`http://${HOST}:${port}`)
      client.request({ ':path': path }).on('error', () => {})
    } else {
      client = kind === 'http' ? await connect(port) : tls.connect({ host: HOST, port, rejectUnauthorized: false })
      client.write(`GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`)
    }
    client.on('error', () => {})
    await app.line('debit', ++asked)
    return () => {
      client.destroy()
      return app.line('left', ++left)
    }
  }
  return app
}

describe('a request whose client has left', { concurrency: 3 }, () => {
  for (const [kind, leaves, signal, data] of [
    ['http', 'before', 'SIGTERM', {}],
    ['http', 'before', 'SIGUSR2', { handler: 'disconnects' }],
    ['https', 'during', 'SIGTERM', { handler: 'disconnects', handlers: 'first' }],
    ['http2', 'during', 'SIGUSR2', { handler: 'exits', handlers: 'last' }],
    ['http2 core', 'before', 'SIGTERM', { handler: 'closes' }],
  ]) {
    test(`is finished: ${kind}, leaving ${leaves} ${signal}, with ${JSON.stringify(data)}`, async (t) => {
      const app = await start(t, data)
      const leave = await app.ask(kind, '/transfer')
      if (leaves === 'before') await leave()
      app.signal(signal)
      await app.line('stopping')
      if (leaves === 'during') await leave()
      app.open('credit')
      await app.line('credit')
      // No second SIGTERM: one that comes while Node itself exits ends any process, whatever its handlers.
      assert.equal(await (signal === 'SIGTERM' ? app.exitCode : app.stop()), 0)
      assert.notEqual(app.matching(/^(credit|hook 1)$/)[0], 'hook 1')
      assert.doesNotMatch(app.stderr, /request/)
    })
  }

  test('does not hold a stop up if it is a stream, or if the app cuts it', async (t) => {
    const app = await start(t, { handler: 'cuts' })
    for (const kind of KINDS.slice(0, 3)) {
      for (const path of ['/stream', '/silent-stream', '/late-stream', '/late-pipe', '/destroy'])
        await (await app.ask(kind, path))()
    }
    await app.ask('http', '/never')
    assert.equal(await app.stop(), 0)
    assert.equal(app.stderr, '')
  })

  for (const [limit, data] of [
    ['grace', { grace: 2000 }],
    ['10 s', { grace: 'Infinity', hurry: true }],
  ]) {
    test(`and that is never answered is given up within ${limit}, with one line and exit code 0`, async (t) => {
      const app = await start(t, data)
      const clients = []
      for (const kind of KINDS) clients.push(await app.ask(kind, '/never'))
      app.signal('SIGTERM')
      await app.line('stopping')
      for (const leave of clients) await leave()
      assert.equal(await app.exitCode, 0)
      assert.match(app.stderr, /^thronged: worker 1 stopped waiting for 4 requests whose client had left;.*\n$/)
      assert.equal(app.matching('hook').length, 1)
    })
  }

  test('is counted if a signal handler cuts it', async (t) => {
    const app = await start(t, { handler: 'exits', handlers: 'first' })
    await (await app.ask('http', '/transfer'))()
    await app.stop()
    assert.match(app.stderr, /exited with 1 request open; .*handlers: 'last'/)
  })
})
