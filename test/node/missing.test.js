// A Node that lacks one of the undocumented parts that src/node uses. Node needs most of them itself, so each is taken
// away by giving it another name in a copy of the built package.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { describe, test } = require('node:test')
const { freePort, oneConnection } = require('../support/client')
const { ROOT, certificateFiles, folder, launch, run, until, write } = require('../support/launch')

/** What is renamed, and what the app must do to need it. */
const PARTS = {
  'net._createServerHandle': {},
  'cluster._getServer': {},
  'the tracing channel net.server.listen': { rename: /tracing:net/g },
  'the event internalMessage': { rename: /internalMessage|NODE_THRONGED/g },
  'the signal watcher that thronged knows': { rename: /stopListeningIfSignal/g },
  'server._handle': {},
  'server._connections': { server: { maxConnections: 10 } },
  'readStop() on a listening socket': { rename: /readStop/g, server: { maxConnections: 1 } },
  'server._listen2': { address: { exclusive: true } },
  'server._usingWorkers': {},
  "the hooks for a TLS server's ticket keys": { rename: /_getServerData/g, tls: true },
  'tlsSocket._parent': { tls: true },
  'socket.parser': {},
  'socket._httpMessage': {},
  "a server's list of connections": { rename: /http\.server\.connections/g, idles: true },
  'response._storeHeader': {},
  "response._header or a parser's methods": { rename: /getCurrentBuffer/g },
  'process._handleQueue': {},
  'Module._load': {},
  'a writable cluster.settings': { before: 'Object.freeze(cluster.settings)' },
  'a writable worker.exitedAfterDisconnect': {
    before: "if (cluster.worker) Object.defineProperty(cluster.worker, 'exitedAfterDisconnect', { writable: false })",
  },
}

/** The name of the `part` stays as it is in its warning. */
function packageWithout(t, part, pattern) {
  const dir = folder(t, { 'package.json': '{ "main": "dist/index.js" }' })
  const rename = (code) => code.replace(pattern, 'gone$&')
  for (const file of ['index.js', 'launcher/master/index.js', 'traffic/master/index.js']) {
    const code = fs.readFileSync(join(ROOT, 'dist', file), 'utf8')
    write(dir, `dist/${file}`, code.split(`"${part}"`).map(rename).join(`"${part}"`))
  }
  return dir
}

const server = ({ web, handler, certificate }, { tls, address, server, port }) => {
  const made = tls ? require('node:https').createServer(certificate(), handler) : undefined
  Object.assign(web({ port, host: '127.0.0.1', ...address }, made), server)
}

describe('without', { concurrency: 2 }, () => {
  for (const [part, { rename, before, idles, ...data }] of Object.entries(PARTS)) {
    test(`${part}, there is one warning, and a request in flight survives SIGTERM`, async (t) => {
      const LAUNCHER = before ? ROOT : packageWithout(t, part, rename ?? new RegExp(`\\b${part.split('.')[1]}\\b`, 'g'))
      const index = `const cluster = require('node:cluster'); ${before}
        const plugins = [{ name: 'tell', worker: ({ signal }) => signal.addEventListener('abort', () => console.log('stopping')) }]
        require(process.env.LAUNCHER)({ count: 1, grace: '20s', plugins, worker: './server.js' })`
      const files = { 'server.js': server, ...(data.tls && certificateFiles()) }
      const app = launch(t, index, {
        files,
        data: { ...data, port: await freePort() },
        env: { LAUNCHER },
        lacksInternal: true,
      })
      await app.listening()
      if (idles) await app.get('/', { agent: oneConnection(t) })
      const reply = app.get('/held', { tls: data.tls, headers: { connection: 'keep-alive' } })
      await app.line('held by')
      app.signal('SIGTERM')
      await app.line('stopping')
      app.open('release')
      assert.equal((await reply).status, 200)
      assert.equal(await app.exitCode, 0)
      assert.deepEqual(
        app.matching('thronged:').map((line) => / lacks (.*?), so /.exec(line)?.[1] ?? line),
        [part],
      )
    })
  }
})

const routed = ({ throng, web, say }, { by }) =>
  throng({
    count: 2,
    plugins: [require('./copy/plugins/sticky').sticky({ by })],
    master: (cluster) => cluster.on('started', () => say('started')),
    worker() {
      const server = require('node:http').createServer((_, response) => response.setHeader('x-a', ['1', '2']).end())
      web(undefined, server)
    },
  })

for (const [part, name, by] of [
  ['socket._handle', '_handle', 'ip'],
  ['response._writeRaw or _header', '_writeRaw', { header: 'x-user' }],
]) {
  test(`without ${part}, sticky warns once, and every request is answered`, async (t) => {
    const dir = folder(t, { 'index.js': routed }, { by })
    fs.cpSync(join(ROOT, 'dist'), join(dir, 'copy'), { recursive: true })
    for (const file of ['copy/node/connection-handles.js', 'copy/node/http-hooks.js']) {
      const code = fs.readFileSync(join(dir, file), 'utf8')
      write(
        dir,
        file,
        code
          .split(part)
          .map((piece) => piece.replaceAll(name, `gone${name}`))
          .join(part),
      )
    }
    const app = run(t, [process.execPath, 'index.js'], { dir, lacksInternal: true })
    await Promise.all([app.listening(2), app.line('started')])
    // The warning comes when the kernel has given a client to the worker that does not own it.
    let user = 0
    await until(async () => {
      const { status, headers } = await app.get('/', { headers: { 'x-user': `user ${user++}` } })
      assert.deepEqual([status, headers['x-a']], [200, '1, 2'])
      return app.stderr
    })
    assert.equal(await app.stop(), 0)
    assert.deepEqual(
      app.matching('thronged:').map((line) => / lacks (.*?), so /.exec(line)?.[1] ?? line),
      [part],
    )
  })
}

test('an early listen(), a check over HTTPS and a signal that this system lacks are no missing internals', async (t) => {
  const source = ({ throng, web, handler, certificate, say }) => {
    if (require('node:cluster').isWorker) {
      web(undefined, require('node:https').createServer(certificate(), handler))
      // As reload() does with SIGUSR2 on Windows.
      process.nextTick(require(`${require.resolve('thronged')}/../node/signals`).interceptSignal, 'SIGBREAK', Date)
    }
    const reloader = require('thronged/reload').reload({ check: '/', settle: 0 })
    const master = (cluster) => cluster.on('started', () => reloader.now().then(() => say('reloaded')))
    throng({ count: 1, plugins: [reloader], master, worker() {} })
  }
  const app = launch(t, source, { files: certificateFiles() })
  await app.line('reloaded')
  await app.listening()
  assert.equal((await app.get('/', { tls: true })).status, 200)
  assert.deepEqual([await app.stop(), app.stderr], [0, ''])
})
