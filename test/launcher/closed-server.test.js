// A worker gets ready, and then closes a server, or has Node's `worker.disconnect()` close it, while it lives on.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { connect, request } = require('../support/client')
const { launch, until } = require('../support/launch')

/**
 * Worker 1 listens on `ports[0]` ports, and its successor on `ports[1]`. Once that has settled and the gate `act` is
 * open, each worker does what `acts` has for its id. With `hurries`, the master then runs through `timeout` at once.
 */
function replaces({ throng, web, say, gate, spin, hurryTimers }, { acts, ports = [1, 1], hurries, ...options }) {
  function master(cluster) {
    const channel = cluster.channel('own')
    const have = (worker) => new Promise((done) => channel.on(done) ?? channel.send(worker, 'act'))
    async function confirm() {
      say('settled')
      await gate('act')
      for (const worker of cluster.workers()) if (acts[worker.id]) await have(worker)
      if (hurries) for (const _ of [10, 100]) hurryTimers()
      // After the moment at which it would have taken over.
      setTimeout(say, 50, 'confirmed')
    }
    cluster.on('exit', ({ id }) => say('exit', id))
    cluster.on('started', () =>
      cluster.replace(cluster.workers()[0], { confirm }).then(
        () => say('verdict: replaced'),
        ({ message }) => say('verdict:', message),
      ),
    )
  }
  async function worker(id, _disconnect, self) {
    const servers = Array.from({ length: ports[id - 1] }, () => web())
    await Promise.all(servers.map((server) => require('node:events').once(server, 'listening')))
    if (options.readyWhen === 'ready') self.ready()
    const channel = self.channel('own')
    channel.on(() => {
      if (acts[id].startsWith('disconnect')) require('node:cluster').worker.disconnect()
      else if (acts[id].startsWith('close')) servers.at(acts[id] === 'close the first' ? 0 : -1).close()
      // A closed server is reported in an immediate.
      if (!acts[id].endsWith('block')) return setImmediate(() => channel.send('done'))
      void channel.send('done')
      spin()
    })
    void gate('listen').then(() => servers[0].listen(0, '127.0.0.1'))
  }
  throng({ count: 1, grace: 500, master, worker, ...options })
}

async function settled(t, data) {
  const app = launch(t, replaces, { data })
  await app.line('settled')
  await app.listening()
  return app
}

/** Opens a response that never ends in the worker with that id. */
async function keepBusy(t, port, id) {
  await until(async () => {
    const socket = await connect(port)
    t.after(() => socket.destroy())
    socket.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n')
    await until(() => socket.received.includes('"id"'))
    if (!socket.received.includes(`"id":${id}`)) return !socket.destroy()
    socket.write('GET /endless HTTP/1.1\r\nHost: a\r\n\r\n')
    return until(() => socket.received.includes('begun'))
  })
}

for (const [what, options] of Object.entries({
  'its server': {},
  'its server under round-robin': { sockets: 'round-robin' },
  'its server after self.ready()': { readyWhen: 'ready' },
  'one of its two servers': { ports: [2, 2], readyWhen: 'ready' },
  "the old worker's port, and keeps one of its own,": { ports: [1, 2], acts: { 2: 'close the first' } },
})) {
  test(`a successor that closes ${what} does not take over`, async (t) => {
    const app = await settled(t, { acts: { 2: 'close' }, hurries: true, ...options })
    app.open('act')
    assert.equal(await app.line('verdict'), 'verdict: worker 2 closed a server before it had settled')
    await app.line('exit 2')
    assert.equal((await app.get()).json.id, 1)
  })
}

test("a successor that closes the old worker's port before it is ready, and keeps another, does not take over", async (t) => {
  const source = ({ throng, web, say, gate, hurryTimers }) =>
    throng({
      count: 1,
      master(cluster) {
        const check = () => gate('pass').then(() => [10, 100].forEach(hurryTimers))
        cluster.on('started', () =>
          cluster.replace(cluster.workers()[0], { check }).then(
            () => say('verdict: replaced'),
            ({ message }) => say('verdict:', message),
          ),
        )
      },
      async worker(id) {
        const { once } = require('node:events')
        const server = web()
        if (id === 1) return
        await Promise.all([server, web()].map((one) => once(one, 'listening')))
        await gate('close')
        server.close(() => setImmediate(say, 'closed'))
      },
    })
  const app = launch(t, source)
  await app.listening(3)
  app.open('close')
  await app.line('closed')
  app.open('pass')
  assert.equal(await app.line('verdict'), 'verdict: worker 2 closed a server before it had settled')
  assert.equal((await app.get()).json.id, 1)
})

test('a successor that closes its server takes over once it listens again', async (t) => {
  const app = await settled(t, { acts: { 2: 'close' } })
  app.open('act')
  await app.line('confirmed')
  assert.deepEqual(app.matching('verdict'), [])
  assert.equal((await app.get()).json.id, 1)
  app.open('listen')
  assert.equal(await app.line('verdict'), 'verdict: replaced')
})

for (const [what, data] of Object.entries({
  'has closed a server that its slot never had': { ports: [1, 2], acts: { 2: 'close' } },
  'has closed a server that the old worker has closed too': { ports: [2, 2], acts: { 1: 'close', 2: 'close' } },
  'has declared itself ready with fewer ports': { ports: [2, 1], acts: {} },
})) {
  test(`a successor takes over if it ${what}`, async (t) => {
    const app = await settled(t, { readyWhen: 'ready', hurries: true, ...data })
    app.open('act')
    assert.equal(await app.line('verdict'), 'verdict: replaced')
  })
}

test('a successor that disconnects and then blocks is refused at the timeout', async (t) => {
  const app = await settled(t, { acts: { 2: 'disconnect and block' }, hurries: true })
  app.open('act')
  assert.equal(await app.line('verdict'), 'verdict: worker 2 began to leave before it had settled')
})

test('under round-robin, a successor that disconnects with a response open does not take over', async (t) => {
  const app = await settled(t, { acts: { 2: 'disconnect' }, hurries: true, sockets: 'round-robin' })
  await keepBusy(t, app.port, 2)
  app.open('act')
  assert.equal(await app.line('verdict'), 'verdict: worker 2 began to leave before it had settled')
  await app.line('exit 2')
  assert.equal((await app.get()).json.id, 1)
})

test('under round-robin, /ready fails once the only worker has disconnected with a response open', async (t) => {
  const app = launch(t, ({ throng, web, gate, say }) =>
    throng({
      count: 1,
      sockets: 'round-robin',
      logLevel: 'info',
      plugins: [require('thronged/health').health({ port: 0, host: '127.0.0.1' })],
      worker() {
        web()
        void gate('disconnect').then(() => {
          require('node:cluster').worker.disconnect()
          say('disconnected')
        })
      },
    }),
  )
  const port = Number(/\d+$/.exec(await app.line('health listens'))[0])
  await app.listening()
  await keepBusy(t, app.port, 1)
  assert.equal((await request({ port, path: '/ready' })).status, 200)
  app.open('disconnect')
  await app.line('disconnected')
  assert.equal((await request({ port, path: '/ready' })).status, 503)
})
