const assert = require('node:assert/strict')
const dgram = require('node:dgram')
const { once } = require('node:events')
const fs = require('node:fs')
const net = require('node:net')
const { join } = require('node:path')
const { test } = require('node:test')
const tls = require('node:tls')
const { HOST, connect, freePort, isRefused, oneConnection, request } = require('../support/client')
const { launch, until, certificateFiles, isRunning } = require('../support/launch')
const { load } = require('../support/load')
const { needs } = require('../support/needs')

async function ownServer(t) {
  const server = net.createServer().listen(0, HOST)
  t.after(() => server.close())
  await once(server, 'listening')
  return server
}

const lonely = ({ throng, web, gate, say }, address) =>
  throng(1, async (id) => {
    if (id > 1) await gate(say('replacement booting') ?? 'boot')
    const server = web(address ?? undefined)
    process.on('SIGWINCH', () => server.close(() => process.exit(1)))
  })

for (const [kind, signal] of [
  ['a port', 'SIGKILL'],
  ['a Unix socket', 'SIGKILL'],
  ['an inherited descriptor', 'SIGKILL'],
  ['a port that it closed as it crashed', 'SIGWINCH'],
]) {
  test(`when the only worker dies, clients wait on ${kind}`, async (t) => {
    const inherited = kind === 'an inherited descriptor' && (await ownServer(t))
    const data = inherited ? { fd: 3 } : kind === 'a Unix socket' ? 'app.sock' : null
    const app = launch(t, lonely, { data, stdio: inherited ? [inherited._handle.fd] : [] })
    if (inherited) inherited.close()
    const [{ pid }] = await app.listening()
    const address = data === 'app.sock' ? { path: join(app.dir, data) } : app.port
    process.kill(pid, signal)
    await app.line('replacement booting')
    const clients = await Promise.all(Array.from({ length: 100 }, () => connect(address)))
    for (const client of clients) client.write('GET / HTTP/1.0\r\n\r\n')
    app.open('boot')
    for (const client of clients) assert.match(await client.ended, /^HTTP\/1.1 200.*"id":2/s)
    assert.equal(await app.stop(), 0)
    assert.ok(!fs.existsSync(join(app.dir, 'app.sock')))
  })
}

for (const sockets of ['direct', 'round-robin']) {
  test(`${sockets}: listen(0), listening events, UDP and exclusive behave as in node:cluster`, async (t) => {
    const app = launch(
      t,
      ({ throng, web, say }, sockets) =>
        throng({
          count: 2,
          sockets,
          master() {
            const cluster = require('node:cluster')
            cluster.on('listening', (worker, { port, address }) => say('event', worker.state, address, port))
            cluster.on('message', () => say('leaked'))
          },
          worker() {
            process.on('message', () => say('leaked'))
            for (const [name, exclusive] of [['first'], ['second'], ['exclusive', true]]) {
              const server = web({ port: 0, host: '127.0.0.1', exclusive })
              server.on('listening', () => say(name, server.address().port))
            }
            const udp = require('node:dgram').createSocket('udp4')
            udp.on('message', (text, from) => udp.send(text, from.port, from.address))
            udp.bind(0, '127.0.0.1', () => say('udp', udp.address().port))
          },
        }),
      { data: sockets },
    )
    const ports = async (name) => [await app.json(name), await app.json(name, 2)]
    const [first, second, exclusive, udp] = await Promise.all(['first', 'second', 'exclusive', 'udp'].map(ports))
    for (const pair of [first, second, udp]) assert.equal(pair[0], pair[1])
    assert.equal(new Set([...first, ...second, ...exclusive]).size, 4)
    await app.line(`event listening 127.0.0.1 ${first[0]}`, 2)
    for (const port of [first[0], second[0], ...exclusive]) assert.equal((await request({ port })).status, 200)
    const client = dgram.createSocket('udp4').unref()
    client.send('echo', udp[0], HOST)
    assert.equal(String((await once(client, 'message'))[0]), 'echo')
    assert.equal(await app.stop(), 0)
    assert.deepEqual(app.matching('leaked'), [])
  })

  test(`${sockets}: worker.disconnect() in the master lets a request finish`, async (t) => {
    const app = launch(
      t,
      ({ throng, web, say, gate }, sockets) =>
        throng({
          count: 1,
          sockets,
          master() {
            const cluster = require('node:cluster')
            cluster.on('exit', (worker, code) => say('exit', worker.id, code, worker.exitedAfterDisconnect))
            gate('disconnect').then(() => say('told', cluster.workers[1].disconnect().id))
          },
          worker: () => web(),
        }),
      { data: sockets },
    )
    await app.listening()
    const reply = app.get('/held')
    await app.line('held by')
    app.open('disconnect')
    await app.line('told')
    app.open('release')
    assert.equal((await reply).status, 200)
    assert.equal(await app.line('exit 1'), 'exit 1 0 true')
    assert.equal((await app.listening(2))[1].id, 2)
  })

  test(`${sockets}: a port in use reaches the app, and is explained once`, async (t) => {
    const { port } = (await ownServer(t)).address()
    const app = launch(
      t,
      ({ throng, web, say }, { port, sockets }) =>
        throng({ count: 2, sockets, worker: () => web({ port, host: '127.0.0.1' }).on('error', (e) => say(e.code)) }),
      { data: { port, sockets } },
    )
    await app.line(/^EADDRINUSE$/, 2)
    assert.equal(await app.stop(), 0)
    assert.equal(
      app.matching(new RegExp(`thronged: .*EADDRINUSE.*${port}. Another program has that address`)).length,
      1,
    )
  })
}

test('listen() outside the worker function is explained, and ends', async (t) => {
  const app = launch(
    t,
    ({ throng, web }, port) => {
      web({ port, host: '127.0.0.1' })
      throng({ count: 1, grace: 100, respawn: { giveUpAfter: 300 }, worker: () => new Promise(() => {}) })
    },
    { data: await freePort() },
  )
  assert.equal(await app.exitCode, 1)
  assert.match(app.stderr, /listen\(\) is called outside the worker function/)
  assert.match(app.stderr, /giving up/)
})

for (const [way, options] of Object.entries({
  option: { data: { sockets: 'round-robin' } },
  NODE_CLUSTER_SCHED_POLICY: { env: { NODE_CLUSTER_SCHED_POLICY: 'rr' } },
  'missing internals': { data: { hide: true }, lacksInternal: true },
})) {
  test(`round robin by ${way} takes turns, and replaces without loss`, async (t) => {
    const app = launch(
      t,
      ({ throng, web, gate, say }, { hide, ...options } = {}) => {
        if (hide) delete require('node:net')._createServerHandle
        throng({
          ...options,
          count: 2,
          master: (cluster) =>
            void gate('replace').then(() => cluster.replace({ slot: 0 }).then(() => say('replaced'))),
          worker() {
            const server = web()
            server.on('listening', () => say('has a descriptor', 'fd' in server._handle))
          },
        })
      },
      options,
    )
    await app.listening(2)
    assert.equal(await app.json('has a descriptor'), false)
    const slots = []
    for (let turn = 0; turn < 8; turn++) slots.push((await app.get()).json.slot)
    assert.equal(new Set(slots).size, 2)
    const clients = load(t, app.port)
    app.open('replace')
    await app.line('replaced')
    await clients.more(200)
    assert.deepEqual(await clients.stop(), [])
    assert.equal(await app.stop(), 0)
  })
}

test('listen(handle) bypasses the master', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng(2, () => web(require('node:net')._createServerHandle('127.0.0.1', 0, 4))),
  )
  const [one, other] = await app.listening(2)
  assert.notEqual(one.port, other.port)
  assert.equal((await request({ port: other.port })).json.pid, other.pid)
  assert.equal(await app.stop(), 0)
})

test('backlog and ipv6Only reach the socket', { skip: needs('ss', 'ipv6') }, async (t) => {
  const app = launch(t, ({ throng, web }) => throng(1, () => web({ port: 0, host: '::', ipv6Only: true, backlog: 77 })))
  await app.listening()
  const socket = require('node:child_process').execFileSync('ss', ['-Hltne', `sport = :${app.port}`])
  assert.match(String(socket), /^LISTEN\s+0\s+77\s.*v6only:1/m)
  assert.equal((await app.get('/', { host: '::1' })).status, 200)
})

test('a Unix socket gets its mode, also under a long folder name', async (t) => {
  const deep = 'd'.repeat(120)
  const app = launch(
    t,
    ({ throng, web }, deep) => {
      process.chdir(`${process.env.APP_DIR}/${deep}`)
      throng(1, () => web({ path: 'app.sock', readableAll: true, writableAll: true }))
    },
    { data: deep, files: { [`${deep}/empty`]: '' } },
  )
  await app.listening()
  assert.equal(fs.statSync(join(app.dir, deep, 'app.sock')).mode & 0o666, 0o666)
})

test('a TLS session from one worker resumes on its replacement', async (t) => {
  const app = launch(
    t,
    ({ throng, web, handler, certificate }) =>
      throng(1, () => web(undefined, require('node:https').createServer(certificate(), handler))),
    { files: certificateFiles() },
  )
  const [{ pid }] = await app.listening()
  const options = { port: app.port, host: HOST, rejectUnauthorized: false }
  const first = tls.connect(options).on('error', () => {})
  const [session] = await once(first.resume(), 'session')
  process.kill(pid, 'SIGKILL')
  await app.listening(2)
  const second = tls.connect({ ...options, session })
  await once(second.resume(), 'secureConnect')
  assert.ok(second.isSessionReused())
  // Neither this idle connection nor one that never shakes hands holds the stop up.
  await connect(app.port)
  assert.equal(await app.stop(), 0)
})

test('a socket is released when the app closes it, and can be had again', async (t) => {
  const app = launch(
    t,
    ({ throng, web, gate }, port) =>
      throng(2, async () => {
        const server = web({ port, host: '127.0.0.1' })
        await gate('close')
        server.close()
        await gate('again')
        web({ port, host: '127.0.0.1' })
      }),
    { data: await freePort() },
  )
  await app.listening(2)
  app.open('close')
  await until(() => isRefused(app.port))
  app.open('again')
  await app.listening(4)
  assert.equal((await app.get()).status, 200)
})

test('a socket is released when a new release no longer asks for it', async (t) => {
  const app = launch(
    t,
    ({ throng, web, gate }, ports) =>
      throng({
        count: 1,
        master: (cluster) => void gate('replace').then(() => cluster.replace({ slot: 0 })),
        worker: (id) => web({ port: ports[id - 1], host: '127.0.0.1' }),
      }),
    { data: [await freePort(), await freePort()] },
  )
  await app.listening()
  app.open('replace')
  const [old, current] = await app.listening(2)
  await until(() => isRefused(old.port))
  assert.equal((await request({ port: current.port })).status, 200)
})

test('kept-alive connections even out, also after a worker is replaced', async (t) => {
  const app = launch(t, ({ throng, web }) => throng(4, () => web()))
  const workers = await app.listening(4)
  const agents = Array.from({ length: 64 }, () => oneConnection(t))
  const even = async () => {
    const shares = [0, 0, 0, 0]
    // All at once: taken in turn on a slow machine, one could idle for the whole linger and meet its close.
    for (const { json } of await Promise.all(agents.map((agent) => app.get('/', { agent })))) shares[json.slot]++
    return Math.max(...shares) <= 1.2 * 16
  }
  for (const agent of agents) await app.get('/', { agent })
  await until(even)
  process.kill(workers[0].pid, 'SIGTERM')
  await app.listening(5)
  await until(() => even().then(() => !isRunning(workers[0].pid)))
  await until(even)
})

test('keepAlive is 95 s on Heroku, and never overrides the app', async (t) => {
  const timeouts = async (data, env) => {
    const app = launch(
      t,
      ({ throng, web, say }, options) =>
        throng({
          count: 1,
          ...options,
          async worker() {
            const servers = [web(), Object.assign(web(), { keepAliveTimeout: 7000 })]
            await Promise.all(servers.map((server) => require('node:events').once(server, 'listening')))
            say('timeouts', JSON.stringify(servers.map((server) => server.keepAliveTimeout)))
          },
        }),
      { data, env },
    )
    return app.json('timeouts')
  }
  const untouched = require('node:http').createServer().keepAliveTimeout
  assert.deepEqual(await timeouts({}, { DYNO: 'web.1' }), [95_000, 7000])
  assert.deepEqual(await timeouts({ keepAlive: false }, { DYNO: 'web.1' }), [untouched, 7000])
  assert.deepEqual(await timeouts({ keepAlive: '1m' }), [60_000, 7000])
  assert.deepEqual(await timeouts({ keepAlive: '1y' }), [0, 7000])
  assert.deepEqual(await timeouts({}), [untouched, 7000])
})

test('a serving worker adds no listener for requests, and loads nothing of the master', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng(1, () => {
      const { hasSubscribers } = require('node:diagnostics_channel')
      const server = require('node:http').createServer((_request, response) => {
        const watched = ['http.server.request.start', 'http.server.response.finish'].some(hasSubscribers)
        const loaded = Object.keys(require.cache).filter((file) => /dist\/(\w+\/master|plugins|http|cli)\//.test(file))
        response.end(JSON.stringify([watched, server.listenerCount('request'), loaded]))
      })
      web(undefined, server)
    }),
  )
  await app.listening()
  assert.deepEqual((await app.get()).json, [false, 1, []])
})

test("on Heroku, Fastify's default keep-alive is raised, and an app's shorter one gets one warning", async (t) => {
  const app = launch(
    t,
    ({ throng, web, say }) =>
      throng(2, async () => {
        const fastify = require('fastify')()
        await fastify.listen({ port: 0, host: '127.0.0.1' })
        const own = web().on('listening', () => Object.assign(own, { keepAliveTimeout: 65_000 }))
        say('timeout', fastify.server.keepAliveTimeout)
      }),
    { env: { DYNO: 'web.1' } },
  )
  assert.equal(await app.json('timeout', 2), 95_000)
  await app.line("the app's keepAliveTimeout of 65000 ms")
  assert.equal(await app.stop(), 0)
  assert.equal(app.matching('H13').length, 1)
})

for (const [way, call] of Object.entries({
  'closes its server before it listens': 'createServer().listen(0).close()',
  'closes it while its host is looked up': "createServer().listen(0, 'localhost').close()",
  'closes one whose address cannot be had': "createServer().listen(80, '192.0.2.1').close()",
})) {
  test(`a worker that ${way} is ready, as one with no server`, async (t) => {
    const app = launch(
      t,
      `const master = (cluster) => cluster.on('started', () => console.log('started'))
      require('thronged')({ count: 1, master, worker: () => require('node:net').${call} })`,
    )
    await app.line('started')
    assert.equal(await app.stop(), 0)
    assert.equal(app.stderr, '')
  })
}

test('a successor is not expected to bind the UDP sockets that its predecessor has closed', async (t) => {
  const app = launch(t, ({ throng, web, say }) =>
    throng({
      count: 1,
      master(cluster) {
        require('node:cluster').once('message', async () => {
          say('replaced by', (await cluster.replace({ slot: 0 })).id)
        })
      },
      worker(id) {
        web()
        if (id > 1) return
        const udp = require('node:dgram').createSocket('udp4')
        udp.bind(0, '127.0.0.1', () => udp.close(() => process.send('closed')))
      },
    }),
  )
  await app.line('replaced by 2')
  assert.equal(await app.stop(), 0)
})
