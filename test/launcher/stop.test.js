const assert = require('node:assert/strict')
const { once } = require('node:events')
const { test } = require('node:test')
const { connect, isRefused, oneConnection } = require('../support/client')
const { launch, until } = require('../support/launch')
const { load } = require('../support/load')

const ways = {
  'SIGTERM to the master': (app) => app.signal('SIGTERM'),
  'SIGTERM to every process': (app) => app.signalAll('SIGTERM'),
  'Ctrl-C': (app) => app.signalAll('SIGINT'),
}

// With an endless grace, an exit proves that nothing waited for it.
const plainApp = ({ throng, web, say }, options) =>
  throng({
    count: 2,
    grace: Infinity,
    ...options,
    worker(_id, _disconnect, self) {
      web()
      setInterval(() => {}, 1000)
      self.signal.onabort = () => say('stopping')
    },
  })

for (const [way, send] of Object.entries(ways)) {
  test(`requests in flight survive ${way}`, async (t) => {
    const app = launch(t, plainApp)
    await app.listening(2)
    const replies = Promise.all([1, 2, 3].map(() => app.get('/held', { agent: oneConnection(t) })))
    await app.line('held by', 3)
    send(app)
    await app.line('stopping', 2)
    app.open('release')
    for (const reply of await replies) assert.deepEqual([reply.status, reply.headers.connection], [200, 'close'])
    assert.equal(await app.exitCode, 0)
    assert.equal(app.stderr, '')
  })

  test(`clients that never pause lose nothing to ${way}`, async (t) => {
    const app = launch(t, plainApp)
    await app.listening(2)
    const clients = load(t, app.port, { keptAlive: 16, fresh: 8, slow: 0, untilRefused: true })
    await clients.more(300)
    send(app)
    assert.equal(await app.exitCode, 0)
    await clients.done
    assert.deepEqual(clients.failures, [])
  })
}

for (const method of ['on', 'once']) {
  for (const where of ['in the worker function', 'before throng()']) {
    test(`cleanup under process.${method} ${where} runs once and to its end`, async (t) => {
      const app = launch(
        t,
        ({ throng, web, say, gate }, { method, early }) => {
          let server
          let leave
          const listen = () =>
            process[method]('SIGTERM', async (signal) => {
              say('cleanup began on', signal, 'listening', server.listening, server.address().address)
              await gate('cleanup')
              server.close((error) => {
                say('closed with', String(error))
                leave()
              })
            })
          if (early && require('node:cluster').isWorker) listen()
          throng({
            count: 2,
            grace: Infinity,
            worker(_id, disconnect) {
              leave = disconnect
              server = web()
              setInterval(() => {}, 1000)
              if (!early) listen()
              process.on('SIGWINCH', () => say('signals read'))
            },
          })
        },
        { data: { method, early: where === 'before throng()' } },
      )
      await app.listening(2)
      app.signalAll('SIGTERM')
      await app.line('cleanup began', 2)
      for (const signal of ['SIGTERM', 'SIGTERM', 'SIGWINCH']) app.signalAll(signal)
      await app.line('signals read', 2)
      app.open('cleanup')
      assert.equal(await app.exitCode, 0)
      assert.deepEqual(app.matching('began'), Array(2).fill('cleanup began on SIGTERM listening true 127.0.0.1'))
      assert.deepEqual(app.matching('closed with'), Array(2).fill('closed with undefined'))
    })
  }
}

const handlers = {
  'only closes its server': ({ throng, web }) =>
    throng({
      count: 1,
      grace: Infinity,
      worker() {
        const server = web()
        process.on('SIGTERM', () => server.close())
      },
    }),
  'raises the signal again': ({ throng, web }) =>
    throng({
      count: 1,
      grace: Infinity,
      worker() {
        web()
        setInterval(() => {}, 1000)
        process.once('SIGTERM', () => setImmediate(() => process.kill(process.pid, 'SIGTERM')))
      },
    }),
  'exits as a shell would': ({ throng, web }) =>
    throng(1, () => {
      web()
      process.on('SIGTERM', () => process.exit(143))
    }),
  'was removed with all other listeners': ({ throng, web }) =>
    throng(1, () => {
      web()
      process.on('SIGTERM', () => process.exit(3))
      process.removeAllListeners('SIGTERM')
    }),
}

for (const [kind, source] of Object.entries(handlers)) {
  test(`an app whose handler ${kind} stops cleanly`, async (t) => {
    const app = launch(t, source)
    await app.listening()
    const clients = load(t, app.port, { slow: 0, untilRefused: true })
    await clients.more()
    app.signalAll('SIGTERM')
    assert.equal(await app.exitCode, 0)
    await clients.done
    assert.deepEqual(clients.failures, [])
    assert.equal(app.stderr, '')
  })
}

test('a signal-exit listener is no handler, and still runs', async (t) => {
  const app = launch(t, ({ throng, web, say }) =>
    throng({
      count: 1,
      grace: Infinity,
      worker() {
        require('signal-exit').onExit((code) => say('signal-exit saw', code))
        web()
      },
    }),
  )
  await app.listening()
  app.signalAll('SIGTERM')
  assert.equal(await app.exitCode, 0)
  assert.deepEqual(app.matching('saw'), ['signal-exit saw 0'])
})

test('hooks run after the drain, last first, and past one that fails', async (t) => {
  const app = launch(t, ({ throng, web, say, sleep }) => {
    const hooks = (side, target) => {
      target.onStop(() => say('hook', side, 'first'))
      target.onStop(() => Promise.reject(new Error('no database')))
      target.onStop(() => sleep(20).then(() => say('hook', side, 'last')))
    }
    throng({
      count: 1,
      master: (cluster) => hooks('master', cluster),
      worker(_id, _disconnect, self) {
        hooks('worker', self)
        self.signal.onabort = () => say('stopping', self.signal.reason.cause)
        web().on('close', () => say('hook: server closed'))
      },
    })
  })
  await app.listening()
  const reply = app.get('/held')
  await app.line('held by')
  app.signal('SIGTERM')
  await app.line('stopping stop')
  await until(() => isRefused(app.port))
  assert.deepEqual(app.matching(/^hook/), [])
  app.open('release')
  assert.equal((await reply).status, 200)
  assert.equal(await app.exitCode, 0)
  const order = [
    'hook: server closed',
    'hook worker last',
    'hook worker first',
    'hook master last',
    'hook master first',
  ]
  assert.deepEqual(app.matching(/^hook/), order)
  assert.equal(app.matching('thronged: an onStop hook failed').length, 2)
})

test('an idle connection lingers for one more request, and a silent one is closed', async (t) => {
  const app = launch(t, plainApp, { data: { count: 1 } })
  await app.listening()
  const [silent, idle] = [oneConnection(t), oneConnection(t)]
  await app.get('/', { agent: silent })
  const neverSpoke = await connect(app.port)
  const before = await app.get('/', { agent: idle })
  app.signal('SIGTERM')
  await app.line('stopping')
  const after = await app.get('/', { agent: idle })
  assert.deepEqual([after.localPort, after.headers.connection], [before.localPort, 'close'])
  assert.equal(await neverSpoke.ended, '')
  assert.equal(await app.exitCode, 0)
})

test('a request that comes while the app blocks its worker past the linger is answered', async (t) => {
  const app = launch(t, ({ throng, web, say, blockUntil }) => {
    const work = (time) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, time)
    function workLong() {
      say('blocked')
      blockUntil('sent')
      work(500)
    }
    function worker(_id, disconnect) {
      web()
      process.once('SIGUSR2', () => {
        disconnect()
        // This timer and the drain's fall due together, so the long work comes between its look and its verdict.
        setImmediate(() => {
          setTimeout(() => setImmediate(workLong))
          work(30)
        })
      })
    }
    throng({ count: 1, lifetime: 0, grace: Infinity, worker })
  })
  const [{ pid }] = await app.listening()
  const idle = await connect(app.port)
  const ask = () => new Promise((resolve) => idle.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n', resolve))
  await Promise.all([ask(), once(idle, 'data')])
  process.kill(pid, 'SIGUSR2')
  await app.line('blocked')
  await ask()
  app.open('sent')
  assert.equal((await idle.ended).match(/HTTP\/1.1 200/g).length, 2)
  assert.equal(await app.exitCode, 0)
})

test('a request whose headers are still arriving outlasts the linger', async (t) => {
  const app = launch(t, plainApp, { data: { count: 1 } })
  await app.listening()
  const slow = await connect(app.port)
  slow.write('GET / HTTP/1.1\r\nHost: a')
  const idle = await connect(app.port)
  await app.get()
  app.signal('SIGTERM')
  await idle.ended
  slow.write('\r\n\r\n')
  assert.match(await slow.ended, /^HTTP\/1.1 200/)
})

test('pipelined requests are all answered', async (t) => {
  const app = launch(t, plainApp, { data: { count: 1 } })
  await app.listening()
  const socket = await connect(app.port)
  socket.write('GET /held HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(3))
  await app.line('held by', 3)
  app.signal('SIGTERM')
  await app.line('stopping')
  app.open('release')
  assert.equal((await socket.ended).match(/HTTP\/1.1 200/g).length, 3)
})

test("a large response to a slow reader survives the app's server.close()", async (t) => {
  const app = launch(t, ({ throng, web, say }) =>
    throng({
      count: 1,
      grace: Infinity,
      worker(_id, disconnect) {
        const server = require('node:http').createServer((_request, response) => {
          response.end('x'.repeat(30e6))
          say('written')
        })
        web(undefined, server)
        process.on('SIGTERM', () => {
          server.close(disconnect)
          say('closing')
        })
      },
    }),
  )
  await app.listening()
  const socket = (await connect(app.port)).pause()
  socket.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n')
  await app.line('written')
  app.signal('SIGTERM')
  await app.line('closing')
  assert.equal((await socket.resume().ended).split('\r\n\r\n')[1].length, 30e6)
  assert.equal(await app.exitCode, 0)
})

test('a response that never ends is cut at grace', async (t) => {
  const app = launch(t, plainApp, { data: { count: 1, grace: 300 } })
  await app.listening()
  const socket = await connect(app.port)
  socket.write('GET /endless HTTP/1.1\r\nHost: a\r\n\r\n')
  await once(socket, 'data')
  assert.equal(await app.stop(), 1)
  assert.match(app.stderr, /worker 1 \(slot 0, pid \d+\) was killed by SIGKILL: .* grace \(300 ms\)/)
})

test("a response that never ends does not keep the app's handler from ending it", async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng({
      count: 1,
      grace: Infinity,
      worker(_id, disconnect) {
        const server = web()
        process.on('SIGTERM', () => server.close(disconnect).closeAllConnections())
      },
    }),
  )
  await app.listening()
  const socket = await connect(app.port)
  socket.write('GET /endless HTTP/1.1\r\nHost: a\r\n\r\n')
  await once(socket, 'data')
  assert.equal(await app.stop(), 0)
})

test('a wait that self.signal cuts short is no crash', async (t) => {
  const app = launch(t, ({ throng, say, sleep }) =>
    throng(1, async (_id, _disconnect, self) => {
      say('waiting')
      await sleep(1e9, undefined, { signal: self.signal })
    }),
  )
  await app.line('waiting')
  assert.equal(await app.stop(), 0)
  assert.equal(app.stderr, '')
})

test('the last lines of a worker are not lost behind a full pipe', async (t) => {
  const app = launch(t, ({ throng, say }) =>
    throng({
      count: 1,
      grace: Infinity,
      worker(_id, _disconnect, self) {
        self.onStop(() => {
          for (let line = 0; line < 20_000; line++) console.log(`line ${line} ${'.'.repeat(100)}`)
          console.error('all queued')
        })
        say('up')
      },
    }),
  )
  await app.line('up')
  app.child.stdout.pause()
  app.signal('SIGTERM')
  await app.line('all queued')
  app.child.stdout.resume()
  assert.equal(await app.exitCode, 0)
  assert.equal(app.matching(/^line \d+ \.{100}$/).length, 20_000)
  assert.equal(app.stderr, 'all queued\n')
})

test("a hook that waits for the master's answer gets it", async (t) => {
  const app = launch(t, ({ throng, web, say, sleep }) =>
    throng({
      count: 1,
      master(cluster) {
        const channel = cluster.channel('slow')
        channel.on((_question, worker) => sleep(100).then(() => channel.send(worker, 'answer')))
      },
      worker(_id, _disconnect, self) {
        const channel = self.channel('slow')
        self.onStop(async () => say(await new Promise((resolve) => channel.send('question', channel.on(resolve)))))
        web()
      },
    }),
  )
  await app.listening()
  assert.equal(await app.stop(), 0)
  assert.equal(app.lines.at(-1), 'answer')
})

test('HTTP/2 streams that are on their way when GOAWAY is sent are all answered', async (t) => {
  const app = launch(t, ({ throng, web, handler, say }) =>
    throng({
      count: 1,
      grace: Infinity,
      master: (cluster) => process.on('SIGUSR2', () => cluster.scale(0)),
      worker(_id, _disconnect, self) {
        web(undefined, require('node:http2').createServer(handler))
        self.signal.onabort = () => setImmediate(say, 'draining')
      },
    }),
  )
  await app.listening()
  const session = require('node:http2').connect(`http://127.0.0.1:${app.port}`)
  const status = async () => (await once(session.request().resume(), 'response'))[0][':status']
  await status()
  const held = once(session.request({ ':path': '/held' }).resume(), 'end')
  await app.line('held by')
  app.signal('SIGUSR2')
  await app.line('draining')
  const toldToGo = once(session, 'goaway')
  assert.deepEqual(await Promise.all(Array.from({ length: 8 }, status)), Array(8).fill(200))
  await toldToGo
  app.open('release')
  await held
  assert.equal(await app.stop(), 0)
})

test('a handler that exits at once cuts no kept-alive client off', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng(2, () => {
      web()
      process.on('SIGTERM', () => process.exit())
    }),
  )
  await app.listening(2)
  const clients = load(t, app.port, { untilRefused: true })
  await clients.more()
  assert.equal(await app.stop(), 0)
  await clients.done
  assert.deepEqual(clients.failures, [])
})

test('the linger leaves most of a short grace to the app', () => {
  const { stopTimes } = require('../../dist/launcher/times')
  const lingerFor = (grace) => stopTimes(grace).linger
  assert.deepEqual([0, 100, 1000, 5000, Infinity].map(lingerFor), [0, 20, 200, 500, 500])
})

test('an idle connection does not hold a stop to the end of a short grace', async (t) => {
  const app = launch(t, plainApp, { data: { count: 1, grace: 500 } })
  await app.listening()
  await app.get('/', { agent: oneConnection(t) })
  assert.equal(await app.stop(), 0)
})

for (const grace of [0, 1]) {
  test(`an idle worker exits cleanly under a grace of ${grace}`, async (t) => {
    const app = launch(t, plainApp, { data: { count: 1, grace } })
    await app.listening()
    assert.equal(await app.stop(), 0)
    assert.equal(app.stderr, '')
  })
}
