const assert = require('node:assert/strict')
const { once } = require('node:events')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { WebSocket } = require('ws')
const { connect } = require('../support/client')
const { launch, folder, run, isRunning } = require('../support/launch')
const { load } = require('../support/load')

/** Runs server.js. SIGWINCH reloads through `.now()`. */
const launcher = ({ throng, say }, { reload: settings, ...options } = {}) => {
  const reload = require('thronged/reload').reload({ settle: 50, ...settings })
  throng({
    count: 2,
    worker: './server.js',
    plugins: [reload],
    master(cluster) {
      const states = () => JSON.stringify(cluster.workers().map(({ id, state }) => `${id} ${state}`))
      cluster.on('started', () => say('started')).on('fork', ({ id }) => say('fork', id, states()))
      cluster.on('exit', ({ id }) => say('exit', id))
      process.on('SIGWINCH', () => {
        reload.now().then(
          () => say('resolved'),
          (error) => say('rejected', error.message),
        )
        say('asked')
      })
    },
    ...options,
  })
}

const release = ({ web, gate, say }, { version, held } = {}) => {
  globalThis.version = version
  if (held) gate(say('booting', process.pid) ?? 'boot').then(() => web())
  else web()
}

async function start(t, data, server = release) {
  const app = launch(t, launcher, { data, files: { 'server.js': server } })
  await app.line('started')
  if (server === release) await app.listening()
  return app
}

for (const [fault, code, reason, settings] of [
  ['a syntax error', 'const = 1', /exited with code 1 \(SyntaxError.* before it was ready/],
  ['a throw at boot', "throw new Error('no config')", /\(Error: no config\) before it was ready/],
  [
    'a crash just after listening',
    ({ web }) => web().on('listening', () => setImmediate(process.exit, 3)),
    /exited with code 3 before it had settled/,
    { settle: '2s' },
  ],
  ['never getting ready', 'setInterval(() => {}, 1000)', /was not ready within 4000 ms/, { timeout: 4000 }],
]) {
  test(`${fault} abandons the reload, and the next one works`, async (t) => {
    const app = await start(t, { reload: settings, count: 2 })
    const clients = load(t, app.port)
    app.write('server.js', code)
    app.signal('SIGWINCH')
    assert.match(await app.line('rejected'), reason)
    await app.line('exit 3')
    app.write('server.js', release, { version: 2 })
    app.signal('SIGWINCH')
    await app.line('resolved')
    await app.line('exit 2')
    assert.equal((await app.get()).json.version, 2)
    assert.deepEqual(await clients.stop(), [])
    assert.equal(await app.stop(), 0)
    const logged = app.matching(/^thronged:/)
    assert.equal(logged.length, 1)
    assert.match(logged[0], /^thronged: reload abandoned: worker 3 .*; the 2 old workers keep serving$/)
  })
}

for (const [batch, atSecondFork] of [
  [1, /"3 ready","4 starting"/],
  ['Infinity', /"1 ready","2 ready","3 starting","4 starting"/],
]) {
  test(`batch ${batch}`, async (t) => {
    const app = await start(t, { reload: { batch } })
    app.signal('SIGUSR2')
    assert.match(await app.line('fork 4'), atSecondFork)
  })
}

test('reloads during a reload merge into one more, so the last code wins', async (t) => {
  const app = await start(t)
  app.write('server.js', release, { version: 2, held: true })
  app.signal('SIGWINCH')
  await app.line('booting')
  app.write('server.js', release, { version: 3 })
  for (const asked of [2, 3, 4]) {
    app.signal('SIGWINCH')
    await app.line('asked', asked)
  }
  app.open('boot')
  await app.line('resolved', 4)
  await app.line(/^exit/, 4)
  assert.deepEqual(
    (await app.listening(6)).slice(2).map(({ version }) => version),
    [2, 3, 3, 3],
  )
  assert.equal(await app.stop(), 0)
  assert.equal(app.matching(/^fork/).length, 6)
})

test('the signal does no harm to the whole group, even while a successor boots', async (t) => {
  const app = await start(t)
  const clients = load(t, app.port)
  app.signalAll('SIGUSR2')
  await app.line('fork 3')
  app.signalAll('SIGUSR2')
  await app.line('exit 2')
  assert.deepEqual(await clients.stop(), [])
  assert.equal(app.stderr, '')
})

test('a stop in mid-reload rejects it and leaves nothing', async (t) => {
  const app = await start(t)
  app.write('server.js', release, { held: true })
  app.signal('SIGWINCH')
  await app.line('booting')
  assert.equal(await app.stop(), 0)
  assert.match(await app.line('rejected'), /the cluster is stopping/)
  assert.equal(app.stderr, '')
})

test("a crash of the old worker in mid-reload leaves its successor the slot's only worker", async (t) => {
  const app = await start(t, { count: 1 })
  app.write('server.js', release, { held: true, version: 2 })
  app.signal('SIGWINCH')
  await app.line('booting')
  process.kill((await app.listening())[0].pid, 'SIGKILL')
  await app.line('exit 1')
  const reply = app.get()
  app.open('boot')
  await app.line('resolved')
  assert.equal((await reply).json.version, 2)
  assert.equal(app.matching(/^fork/).length, 3)
})

for (const [way, command] of Object.entries({
  'by its full path': 'exec node "$PWD/current/index.js"',
  'from inside it': 'cd current && exec node index.js',
})) {
  test(`a switched symlink gets the new release, started ${way}`, async (t) => {
    const dir = folder(t)
    const app = run(t, ['sh', '-c', `until [ -e current ]; do sleep 0.01; done; ${command}`], { dir })
    for (const version of [1, 2]) {
      app.write(`${version}/index.js`, launcher, { count: 1 })
      app.write(`${version}/server.js`, release, { version })
    }
    fs.symlinkSync('1', join(dir, 'current'))
    await app.listening()
    fs.symlinkSync('2', join(dir, 'next'))
    fs.renameSync(join(dir, 'next'), join(dir, 'current'))
    app.signal('SIGUSR2')
    assert.equal((await app.listening(2))[1].version, 2)
  })
}

for (const readyWhen of ['listening', 'started', 'ready']) {
  test(`a recluster server file runs unchanged, with readyWhen '${readyWhen}'`, async (t) => {
    const app = await start(t, { count: 1, readyWhen, grace: Infinity }, () => {
      const server = require('node:http').createServer((request, response) => {
        if (request.url === '/sick') process.send({ cmd: 'disconnect' })
        response.end(process.env.WORKER_ID)
      })
      server.on('close', () => setTimeout(() => console.log('cleaned after close'), 50))
      process.on(
        'message',
        ({ cmd }) => cmd === 'disconnect' && setTimeout(() => console.log('cleaned after message'), 80),
      )
      server.listen(0, '127.0.0.1', () => {
        process.send({ cmd: 'ready' })
        console.log('listening', JSON.stringify(server.address()))
      })
    })
    await app.listening()
    app.signal('SIGUSR2')
    await app.line('exit 1')
    assert.equal((await app.get('/sick')).text, '0')
    await app.line('exit 2')
    await app.line('cleaned after close', 2)
    await app.line('cleaned after message', 2)
    assert.equal((await app.get()).text, '0')
    assert.equal(app.stderr, '')
  })
}

const streams = ({ throng, web, say }, { closes, grace }) =>
  throng({
    count: 1,
    grace: grace ?? Infinity,
    plugins: [require('thronged/reload').reload({ settle: 0 })],
    worker(_id, _disconnect, self) {
      const server = web()
      const sockets = new (require('ws').WebSocketServer)({ server })
      sockets.on('connection', (socket) => socket.on('message', (text) => socket.send(text)))
      server.on(
        'request',
        (_request, response) => closes && self.signal.addEventListener('abort', () => response.end('bye')),
      )
      self.signal.onabort = () => {
        say('retiring')
        if (closes) for (const socket of sockets.clients) socket.close(1012)
      }
    },
  })

async function openStreams(t, data) {
  const app = launch(t, streams, { data })
  const [{ pid }] = await app.listening()
  const socket = new WebSocket(`ws://127.0.0.1:${app.port}`)
  await once(socket, 'open')
  const events = await connect(app.port)
  events.write('GET /endless HTTP/1.1\r\nHost: a\r\n\r\n')
  await once(events, 'data')
  return { app, pid, socket, events, closed: once(socket, 'close') }
}

test('WebSockets and event streams outlast the linger', async (t) => {
  const { app, pid, socket, events } = await openStreams(t, {})
  const idle = await connect(app.port)
  await app.get()
  app.signal('SIGUSR2')
  await idle.ended
  socket.send('still here')
  assert.equal(String((await once(socket, 'message'))[0]), 'still here')
  assert.ok(!events.destroyed && isRunning(pid))
})

test('WebSockets and event streams end at grace', async (t) => {
  const { app, events, closed } = await openStreams(t, { grace: 500 })
  app.signal('SIGUSR2')
  await Promise.all([events.ended, closed])
  await app.line(/worker 1 .* when grace \(500 ms\) ended/)
})

test('the app can close its streams on self.signal', async (t) => {
  const { app, events, closed } = await openStreams(t, { closes: true })
  app.signal('SIGUSR2')
  assert.equal((await closed)[0], 1012)
  assert.match(await events.ended, /bye/)
})

test("a retired worker that has run out of work still runs another plugin's hook to its end", async (t) => {
  const app = launch(t, ({ throng, web, say, sleep }) => {
    const asking = {
      name: 'asking',
      master(cluster) {
        const channel = cluster.channel('asking')
        channel.on((_question, worker) => sleep(50).then(() => channel.send(worker, 'answer')))
      },
      worker(self) {
        const channel = self.channel('asking')
        self.onStop(async () => say(await new Promise((resolve) => channel.send('question', channel.on(resolve)))))
      },
    }
    throng({
      count: 1,
      plugins: [asking, require('thronged/reload').reload()],
      worker: () => web().on('close', () => {}),
    })
  })
  await app.listening()
  app.signal('SIGUSR2')
  await app.line('answer')
})

test('a queue worker that never listens reloads too', async (t) => {
  const app = await start(t, { count: 1 }, "setInterval(() => {}, 1000); console.log('consuming')")
  app.signal('SIGWINCH')
  await app.line('resolved')
  await app.line('exit 1')
  await app.line('consuming', 2)
  assert.equal(app.stderr, '')
})

test('a reload signal that is also a stop signal is an error', async (t) => {
  const app = launch(t, launcher, { data: { reload: { signals: ['SIGTERM'] } }, files: { 'server.js': '' } })
  assert.equal(await app.exitCode, 1)
  assert.match(app.stderr, /reload signals must be other than the stop signals/)
  assert.deepEqual(app.matching(/^fork/), [])
})

test('a recluster server that asks to leave finishes the cleanup that it then starts', async (t) => {
  const app = await start(t, { count: 1, grace: Infinity }, ({ web, say }) =>
    web().on('request', () => {
      process.send({ cmd: 'disconnect' })
      setTimeout(say, 1000, 'cleaned')
    }),
  )
  await app.listening()
  await app.get()
  await app.line('exit 1')
  await app.line('cleaned')
})

test('socket.io, a message listener and a live timer do not keep a retired worker', async (t) => {
  const app = await start(t, { count: 1, grace: Infinity }, ({ web }) => {
    setInterval(() => {}, 1000)
    process.on('message', () => {})
    ;new (require('socket.io').Server)(web().on('close', () => console.log('closed')))
  })
  await app.listening()
  app.signal('SIGUSR2')
  await app.line('exit 1')
})

test('beside a live timer, a cleanup is waited for through its timers, files and older sockets', async (t) => {
  const database = require('node:net').createServer((socket) =>
    socket.on('data', () => setTimeout(() => socket.end('ok'), 100)),
  )
  await once(database.listen(0, '127.0.0.1'), 'listening')
  t.after(() => database.close())
  const app = await start(t, { count: 1, grace: Infinity })
  const cleaning = ({ web, say, sleep }, port) => {
    setInterval(() => {}, 1000)
    const link = require('node:net')
      .connect(port, '127.0.0.1')
      .on('data', () => say('flushed'))
    const server = web()
    process.on('message', async () => {
      await sleep(50)
      await require('node:fs/promises').readFile(__filename)
      setTimeout(say, 50, 'cleaned')
    })
    process.on('message', () => server.close(() => link.write('flush')))
  }
  app.write('server.js', cleaning, database.address().port)
  for (const round of [1, 2]) {
    app.signal('SIGWINCH')
    await app.line('resolved', round)
  }
  await app.line('exit 2')
  await Promise.all([app.line('flushed'), app.line('cleaned')])
})
