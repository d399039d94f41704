// A request that another worker answers looks the same, to the app and to the client, as one that a plain server answers.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const http = require('node:http')
const net = require('node:net')
const { Duplex } = require('node:stream')
const { describe, test } = require('node:test')
const tls = require('node:tls')
const { slotOf } = require('../../dist/plugins/sticky/choose')
const { parseProxyHeader } = require('../../dist/plugins/sticky/proxy-header')
const { HOST, connect, oneConnection } = require('../support/client')
const { certificateFiles, launch, until } = require('../support/launch')
const { fc, holds } = require('../support/property')

/** A cookie's value for each of two slots. On one connection, one of them is always forwarded. */
const USERS = [0, 1].map((slot) => [...'abcdefgh'].find((user) => slotOf(user, 2) === slot))

const site = ({ throng, web, say, whoami, certificate, gate }, { isPlain, front }) => {
  const routes = {
    '/repeats': (response) => response.writeHead(200, '', ['b', '1', 'A', '2', 'B', '3', 'a', '4']).end('x'),
    '/length': (response) => response.end('implicit'),
    '/explicit': (response) => response.setHeader('content-length', 2).end('ok'),
    '/chunks': (response) => response.write('one') && response.write('two') && response.end(),
    '/trailers': (response) => {
      response.addTrailers([
        ['X-Sum', '1'],
        ['X-Sum', '2'],
      ])
      response.writeHead(200, { 'X-Name': 'caf\xe9' }).end(Buffer.from('body'))
    },
    '/download': (response) =>
      response.writeHead(200, { 'Content-Length': 1, 'Content-Disposition': 'a; b="\xc3\xa9"' }).end(Buffer.from('x')),
    '/hints': (response) => {
      response.writeProcessing()
      response.writeEarlyHints({ link: '</a.css>; rel=preload', 'X-More': 'yes' })
      response.end('hinted')
    },
    '/empty': (response) => response.writeHead(204).end(),
    '/unframed': (response) => {
      response.removeHeader('Transfer-Encoding')
      response.write('until the end')
      response.end()
    },
    '/timeout': (response) => response.setTimeout(30, () => response.writeHead(503).end('late')),
    '/request': (response, { httpVersion, httpVersionMinor, rawHeaders, headers, headersDistinct }) =>
      response.end(JSON.stringify([httpVersion, httpVersionMinor, rawHeaders, headers, headersDistinct])),
    '/broken': (response) => response.write('half', () => gate('break').then(() => response.destroy())),
    '/login': (response, { socket, headers }) => {
      if (headers.authorization) socket.user = headers.authorization.split(' ')[1]
      response.end(socket.user ?? 'nobody')
    },
    '/who': (response, { socket }) => response.end(JSON.stringify({ ...whoami(), line: lineOf(socket) })),
  }
  const lines = new Map()
  const lineOf = (socket) => socket.line ?? lines.get(socket.remotePort)
  const route = (request, response) => routes[request.url](Object.assign(response, { sendDate: false }), request)
  const readLine = (socket, next) => {
    const line = socket.read(socket.readableLength >= 16 ? 16 : 1e6)
    if (!line) return socket.once('readable', () => readLine(socket, next))
    const rest = socket.read() ?? Buffer.alloc(0)
    const length = line[0] === 13 ? line.readUInt16BE(14) : rest.indexOf('\n') + 1
    socket.line = Buffer.concat([line, rest.subarray(0, length)]).toString('latin1')
    lines.set(socket.remotePort, socket.line)
    socket.unshift(rest.subarray(length))
    if (socket.remoteAddress === '127.0.0.1') next(socket)
    else socket.destroy()
  }
  const worker = () => {
    const server =
      front === 'tls'
        ? require('node:https').createServer(certificate(), route)
        : require('node:http').createServer(route)
    // So that only sticky ever closes an idle connection.
    server.keepAliveTimeout = 0
    server.on('upgrade', (_request, socket) => socket.end(JSON.stringify({ ...whoami(), line: lineOf(socket) })))
    if (front === 'listener') {
      const [serve] = server.listeners('connection')
      server.off('connection', serve).on('connection', (socket) => readLine(socket, () => serve.call(server, socket)))
    } else if (front) {
      const handOver = (socket) => readLine(socket, () => server.emit('connection', socket))
      return web(undefined, require('node:net').createServer(handOver))
    }
    return web(undefined, server)
  }
  if (isPlain) return worker()
  throng({
    count: 2,
    plugins: [require('thronged/sticky').sticky({ by: { cookie: 'user' } })],
    master(cluster) {
      cluster.on('started', () => setImmediate(say, 'started'))
      process.on('SIGWINCH', () => [0, 1].map((slot) => cluster.replace({ slot })))
    },
    worker,
  })
}

async function start(t, data = {}) {
  const app = launch(t, site, { data, files: data.front === 'tls' ? certificateFiles() : {} })
  const workers = await app.listening(data.isPlain ? 1 : 2)
  if (!data.isPlain) await app.line('started')
  return Object.assign(app, { workers })
}

async function bytesOf(port, text) {
  const socket = net.connect(port, HOST)
  socket.write(text)
  return Buffer.concat(await socket.toArray()).toString('latin1')
}

/** A connection that slot 0 has accepted, so that slot 1's requests on it are forwarded. */
async function connectToSlot0(app, open) {
  const { pid } = app.workers.find(({ slot }) => slot === 1)
  process.kill(pid, 'SIGSTOP')
  try {
    return await open({ cookie: `user=${USERS[0]}` })
  } finally {
    process.kill(pid, 'SIGCONT')
  }
}

describe('sticky by cookie', { concurrency: 3 }, () => {
  test('a response has the bytes that plain node sends, but for Connection and Keep-Alive', async (t) => {
    const [plain, app] = await Promise.all([start(t, { isPlain: true }), start(t)])
    const paths = 'repeats length explicit chunks trailers download hints empty unframed timeout request'.split(' ')
    const forms = [
      (path) => `GET /${path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\nKeep-Alive: 5\r\nX-A: 1\r\nx-a: 2`,
      (path) => `HEAD /${path} HTTP/1.1\r\nconnection: close\r\nHost: a`,
      (path) => `POST /${path} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nConnection: close`,
      (path) => `GET /${path} HTTP/1.0\r\nx-thronged-origin: mine`,
      (path) => `GET /${path} HTTP/1.1\r\nTrailer: X-Sum\r\nHost: a\r\ntrailer: b\r\nConnection: close`,
    ]
    const comparable = (text) => text.replace(/^(connection|keep-alive):.*\r\n/gim, '')
    // Either worker may accept, so about half of these are forwarded.
    for (const head of paths.flatMap((path) => forms.map((form) => form(path)))) {
      for (const user of [...USERS, ...USERS]) {
        const text = `${head}\r\nCookie: user=${user}\r\n\r\n`
        const [expected, actual] = await Promise.all([plain, app].map(({ port }) => bytesOf(port, text)))
        assert.equal(`${head}\n${comparable(actual)}`, `${head}\n${comparable(expected)}`)
      }
    }
    assert.equal(app.stderr, '')
  })

  test('a forwarded response that breaks off does not look whole to an HTTP/1.0 client', async (t) => {
    const app = await start(t)
    const socket = await connectToSlot0(app, async ({ cookie }) => {
      const opened = await connect(app.port)
      opened.write(`GET /explicit HTTP/1.0\r\nConnection: keep-alive\r\nCookie: ${cookie}\r\n\r\n`)
      await once(opened, 'data')
      return opened
    })
    socket.write(`GET /broken HTTP/1.0\r\nCookie: user=${USERS[1]}\r\n\r\n`)
    while (!socket.received.endsWith('half')) await once(socket, 'data')
    app.open('break')
    await assert.rejects(once(socket, 'close'), { code: 'ECONNRESET' })
  })

  test("a login stays with its connection, is nobody else's, and ends with its worker", async (t) => {
    const app = await start(t)
    const agents = [oneConnection(t), oneConnection(t), oneConnection(t)]
    await connectToSlot0(app, (headers) => Promise.all(agents.map((agent) => app.get('/who', { agent, headers }))))
    const ask = async (agent, slot, login) => {
      const headers = { cookie: `user=${USERS[slot]}`, ...(login && { authorization: login }) }
      return (await app.get('/login', { agent, headers })).text
    }
    const [ann, bob, stranger] = agents
    assert.deepEqual([await ask(ann, 1, 'NTLM ann'), await ask(bob, 1, 'kerberos bob')], ['ann', 'bob'])
    assert.deepEqual([await ask(stranger, 1), await ask(ann, 1), await ask(bob, 0)], ['nobody', 'ann', 'bob'])
    await new Promise(setImmediate)
    const [[socket]] = Object.values(ann.freeSockets)
    process.kill(app.workers.find(({ slot }) => slot === 1).pid, 'SIGKILL')
    await until(() => socket.destroyed)
  })

  const v1 = (last) => Buffer.from(`PROXY TCP4 192.0.2.${last} 192.0.2.250 5000 80\r\n`)
  const v2 = (last) =>
    Buffer.concat([
      Buffer.from('\r\n\r\n\0\r\nQUIT\n'),
      Buffer.from([0x21, 0x11, 0, 12, 192, 0, 2, last, 192, 0, 2, 250, 19, 136, 0, 80]),
    ])

  for (const front of ['tcp', 'listener', 'tls']) {
    test(`behind a PROXY header (${front}), each request reaches its slot, where the app gets the header`, async (t) => {
      const app = await start(t, { front })
      const open = async (header) => {
        const socket = net.connect(app.port, HOST)
        await new Promise((resolve) => socket.write(header, resolve))
        if (front !== 'tls') return socket
        // Node's HTTP client refuses a socket on whose descriptor the handshake's bytes are waiting.
        return tls.connect({ socket: Duplex.from({ readable: socket, writable: socket }), rejectUnauthorized: false })
      }
      for (let client = 1; client <= 8; client++) {
        const header = (client % 2 ? v1 : v2)(client)
        const socket = await open(header)
        const agent = Object.assign(new http.Agent({ keepAlive: true, maxSockets: 1 }), {
          createConnection: () => socket,
        })
        for (const user of [undefined, ...USERS]) {
          const { json } = await app.get('/who', { agent, headers: user ? { cookie: `user=${user}` } : {} })
          assert.deepEqual([json.slot, json.line], [slotOf(user ?? `192.0.2.${client}`, 2), header.toString('latin1')])
        }
        agent.destroy()
        const upgraded = await open(header)
        const user = USERS[client % 2]
        upgraded.write(`GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: x\r\nCookie: user=${user}\r\n\r\n`)
        const { slot, line } = JSON.parse(await upgraded.toArray().then(Buffer.concat))
        assert.deepEqual([slot, line], [client % 2, header.toString('latin1')])
      }
      assert.equal(await app.stop(), 0)
      assert.equal(app.stderr, '')
    })
  }

  test('a TCP server that speaks first is served at once, by address, with a warning', async (t) => {
    const app = launch(t, ({ throng, web }) =>
      throng({
        count: 1,
        plugins: [require('thronged/sticky').sticky({ by: { cookie: 'user' } })],
        worker: () =>
          web(
            undefined,
            require('node:net').createServer((socket) => socket.end('hello')),
          ),
      }),
    )
    await app.listening()
    assert.equal(await (await connect(app.port)).ended, 'hello')
    await app.line('routes this server by address')
  })

  test('a PROXY header is incomplete until its last byte, whatever follows it', () =>
    holds(fc.constantFrom(v1, v2), fc.nat(255), fc.uint8Array(), fc.nat(), (version, last, rest, cut) => {
      const bytes = version(last)
      assert.equal(parseProxyHeader(bytes.subarray(0, cut % bytes.length)), 'incomplete')
      assert.deepEqual(parseProxyHeader(Buffer.concat([bytes, rest])), { bytes, source: `192.0.2.${last}` })
      assert.equal(parseProxyHeader(Buffer.concat([Buffer.from('POST '), rest])), undefined)
    }))
})
