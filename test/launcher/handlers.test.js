// When the app's own handlers run, and how a stop ends for apps that were not written with thronged in mind.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const fs = require('node:fs')
const http2 = require('node:http2')
const { test } = require('node:test')
const { WebSocket } = require('ws')
const { HOST, connect, isRefused, oneConnection } = require('../support/client')
const { launch, until } = require('../support/launch')

test('a worker with no server exits once its handler has left it without work', async (t) => {
  const app = launch(t, ({ throng, say, sleep }) =>
    throng({
      count: 2,
      grace: Infinity,
      worker() {
        const queue = setInterval(() => {}, 1000)
        process.on('SIGTERM', () => sleep(50).then(() => clearInterval(queue, say('closed'))))
        say('up')
      },
    }),
  )
  await app.line('up', 2)
  assert.equal(await app.stop(), 0)
  assert.equal(app.matching('closed').length, 2)
})

test("a handler that waits for the master's answer gets it", async (t) => {
  const app = launch(t, ({ throng, say, sleep }) =>
    throng({
      count: 1,
      grace: Infinity,
      master: () => require('node:cluster').on('message', (worker) => sleep(200).then(() => worker.send('answer'))),
      worker(_id, disconnect) {
        process.on('SIGTERM', () => process.once('message', (answer) => disconnect(say(answer))).send('question'))
        say('up')
      },
    }),
  )
  await app.line('up')
  assert.equal(await app.stop(), 0)
  assert.equal(app.lines.at(-1), 'answer')
})

const closesLate = ({ throng, web, say, gate, sleep }, handlers) =>
  throng({
    count: 2,
    grace: Infinity,
    handlers,
    worker() {
      const server = web()
      process.on('SIGTERM', async () => {
        say('handler')
        await Promise.all([gate('close'), sleep(handlers === 'auto' ? 1050 : 0)])
        server.close(() => say('closed'))
      })
    },
  })

for (const way of ['signal', 'signalAll']) {
  test(`handlers: 'first' serves until the app closes its server, after ${way}()`, async (t) => {
    const app = launch(t, closesLate, { data: 'first' })
    await app.listening(2)
    await app.get('/', { agent: oneConnection(t) })
    app[way]('SIGTERM')
    await app.line('handler', 2)
    for (let sent = 0; sent < 200; sent++) assert.equal((await app.get()).status, 200)
    const reply = app.get('/held')
    await app.line('held by')
    app.open('close')
    await until(() => isRefused(app.port))
    app.open('release')
    assert.equal((await reply).status, 200)
    assert.equal(await app.exitCode, 0)
    assert.deepEqual([app.matching('handler').length, app.matching('closed').length, app.stderr], [2, 2, ''])
  })
}

test('by default, a server that is closed late gets one hint', async (t) => {
  const app = launch(t, closesLate, { data: 'auto' })
  await app.listening(2)
  app.open('close')
  assert.equal(await app.stop(), 0)
  assert.match(app.stderr, /^thronged: the app closed its server a second or more .* set handlers: 'first'\n$/)
})

for (const ending of ['exits', 'never exits']) {
  test(`handlers: 'last' answers every request before a handler that ${ending}`, async (t) => {
    const app = launch(
      t,
      ({ throng, web, say }, ending) =>
        throng({
          count: 1,
          grace: Infinity,
          handlers: 'last',
          worker(_id, _disconnect, self) {
            web()
            // Past the time at which the default hands the signal over.
            self.signal.onabort = () => setTimeout(say, 1300, 'waited')
            process.on('SIGTERM', () => say('handler') ?? (ending === 'exits' && process.exit()))
          },
        }),
      { data: ending },
    )
    await app.listening()
    const reply = app.get('/held')
    await app.line('held by')
    app.signal('SIGTERM')
    await app.line('waited')
    assert.deepEqual(app.matching('handler'), [])
    app.open('release')
    assert.equal((await reply).status, 200)
    assert.equal(await app.exitCode, 0)
    assert.equal(app.lines.at(-1), 'handler')
  })
}

const endless = ({ throng, web, say, handler }, kind) =>
  throng({
    count: 1,
    grace: '4s',
    worker(_id, _disconnect, self) {
      self.onStop(() => say('hook'))
      const route = (request, response) =>
        request.url === '/held'
          ? handler(request, response)
          : response.writeHead(200, { 'Content-Type': 'text/event-stream' }).write('data: 1\n\n')
      const server = require(kind.includes('HTTP/2') ? 'node:http2' : 'node:http').createServer(route)
      if (kind === 'a WebSocket') new (require('ws').WebSocketServer)({ server })
      web(
        undefined,
        kind === 'a TCP connection' ? require('node:net').createServer((socket) => socket.write('hi')) : server,
      )
    },
  })

const OPEN = {
  'a WebSocket': (port) => once(new WebSocket(`ws://${HOST}:${port}`), 'open'),
  'a TCP connection': async (port) => once(await connect(port), 'data'),
  'an event stream': (port) =>
    fetch(`http://${HOST}:${port}`).then(({ body }) => void body.pipeTo(new WritableStream()).catch(() => {})),
  'an event stream over HTTP/2': (port) =>
    once(
      http2
        .connect(`http://${HOST}:${port}`)
        .request()
        .on('error', () => {}),
      'data',
    ),
}

test('connections that never end are closed in time for the hooks', { concurrency: true }, (t) =>
  Promise.all(
    Object.entries(OPEN).map(([kind, open]) =>
      t.test(kind, async (t) => {
        const app = launch(t, endless, { data: kind })
        await open((await app.listening())[0].port)
        assert.equal(await app.stop(), 0)
        assert.equal(app.matching('hook').length, 1)
        assert.match(app.stderr, /^thronged: worker 1 closed 1 connection that would never end[^\n]*\n$/)
      }),
    ),
  ),
)

test('an ordinary request outlasts the connections that never end', async (t) => {
  const app = launch(t, endless, { data: 'a WebSocket' })
  await OPEN['a WebSocket']((await app.listening())[0].port)
  const reply = app.get('/held')
  await app.line('held by')
  app.signal('SIGTERM')
  await app.line('closed 1 connection')
  app.open('release')
  assert.equal((await reply).status, 200)
  assert.equal(await app.exitCode, 0)
})

test('what a hook writes to a file without awaiting it is written', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng(1, (_id, _disconnect, self) => {
      web()
      self.onStop(() => {
        const file = require('node:fs').createWriteStream('out.log')
        const write = (left) => left && file.write('line\n', () => setImmediate(write, left - 1))
        write(3)
      })
    }),
  )
  await app.listening()
  assert.equal(await app.stop(), 0)
  assert.equal(fs.readFileSync(`${app.dir}/out.log`, 'utf8'), 'line\n'.repeat(3))
})

test('a hook and a listener of self.signal can listen', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng(1, (_id, _disconnect, self) => {
      const listens = () => require('node:events').once(web(), 'listening')
      web()
      const early = new Promise((resolve) => self.signal.addEventListener('abort', () => resolve(listens())))
      self.onStop(() => early.then(listens))
    }),
  )
  await app.listening()
  assert.equal(await app.stop(), 0)
  assert.equal(new Set((await app.listening(3)).map(({ port }) => port)).size, 3)
})
