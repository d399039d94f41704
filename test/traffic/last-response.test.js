// `Connection: close`, in a drain and when shedding, against apps that handle that header or a body in their own way.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { test } = require('node:test')
const { connect, oneConnection } = require('../support/client')
const { launch, until } = require('../support/launch')
const { load } = require('../support/load')

/** Answers without reading the body. SIGUSR2 adds a second worker. */
function habitualApp({ throng, web, whoami, say }, habit) {
  const habits = {
    'leaves the header alone': (response) => response,
    'sets the header': (response) => response.setHeader('connection', 'keep-alive'),
    'gives the header to writeHead()': (response) => response.writeHead(200, { Connection: 'keep-alive' }),
    'gives writeHead() a raw list': (response) => response.writeHead(200, ['Connection', 'keep-alive']),
    'removes the header': (response) => response.removeHeader('Connection'),
  }
  throng({
    count: 1,
    grace: Infinity,
    master: (cluster) => process.on('SIGUSR2', () => cluster.scale(2)),
    worker(_id, _disconnect, self) {
      self.signal.addEventListener('abort', () => say('stopping'))
      const server = require('node:http').createServer((request, response) => {
        const patched = Object.hasOwn(response, 'setHeader') || Object.hasOwn(request.socket, 'destroySoon')
        habits[habit](response)
        response.end(JSON.stringify({ ...whoami(), patched }))
      })
      web(undefined, server)
    },
  })
}

/** Opens 16 connections to one worker, adds a second, and uses them until it has its share. Resolves to every reply. */
async function untilShed(t, app) {
  const agents = Array.from({ length: 16 }, () => oneConnection(t))
  const replies = []
  const useAll = () => Promise.all(agents.map((agent) => app.get('/', { agent })))
  await app.listening()
  await useAll()
  app.signal('SIGUSR2')
  await app.listening(2)
  await until(async () => {
    const round = await useAll()
    replies.push(...round)
    return round.filter(({ json }) => json.slot === 1).length >= 7
  })
  return replies
}

for (const habit of [
  'leaves the header alone',
  'sets the header',
  'gives the header to writeHead()',
  'gives writeHead() a raw list',
  'removes the header',
]) {
  test(`an app that ${habit} drains under load`, async (t) => {
    const app = launch(t, habitualApp, { data: habit })
    await app.listening()
    const clients = load(t, app.port, { fresh: 0, slow: 0, untilRefused: true })
    await clients.more()
    assert.equal(await app.stop(), 0)
    await clients.done
    assert.deepEqual(clients.failures, [])
  })

  test(`an app that ${habit} sheds, and tells its clients`, async (t) => {
    const replies = await untilShed(t, launch(t, habitualApp, { data: habit }))
    assert.ok(replies.filter(({ headers }) => headers.connection === 'close').length >= 7)
  })
}

test('shedding leaves the shape of responses and sockets alone', async (t) => {
  const replies = await untilShed(t, launch(t, habitualApp, { data: 'leaves the header alone' }))
  assert.equal(replies.filter(({ json }) => json.patched).length, 0)
})

test('a last response that comes before the end of its request is not reset', async (t) => {
  const app = launch(t, habitualApp, { data: 'leaves the header alone' })
  await app.listening()
  const socket = await connect(app.port)
  const body = 'x'.repeat(8e6)
  socket.write('POST / HTTP/1.1\r\n')
  await app.get()
  app.signal('SIGTERM')
  await app.line('stopping')
  socket.write(`Host: a\r\nContent-Length: ${body.length}\r\n\r\n`)
  await once(socket, 'data')
  assert.ifError(await new Promise((written) => socket.write(body, written)))
  assert.match(await socket.ended, /^HTTP\/1.1 200 .*Connection: close/s)
  assert.equal(await app.exitCode, 0)
})

const GET = (path) => `GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`
const answersIn = (text) => text.match(/HTTP\/1.1 200/g)?.length ?? 0

/** `/held` waits for the gate, and so does `/streamed`, after it has sent its head. */
const counting = ({ throng, web, say, gate, sleep }) =>
  throng({
    count: 1,
    grace: Infinity,
    worker(_id, _disconnect, self) {
      self.signal.addEventListener('abort', () => say('stopping'))
      const server = require('node:http').createServer(async ({ url }, response) => {
        say('ran', url)
        if (url === '/streamed') response.write('begun')
        if (url === '/held' || url === '/streamed') await gate('release')
        if (url === '/slow') await sleep(30)
        response.end(url === '/streamed' ? 'x'.repeat(4e6) : url)
      })
      web(undefined, server)
    },
  })

test('a request that is written behind one in flight, across SIGTERM, is answered', async (t) => {
  const app = launch(t, counting)
  const socket = await connect((await app.listening())[0].port)
  socket.write(GET('/held'))
  await app.line('ran /held')
  app.signal('SIGTERM')
  await app.line('stopping')
  socket.write(GET('/second'))
  await app.line('ran /second')
  app.open('release')
  assert.match(await socket.ended, /^HTTP.*Connection: keep-alive.*\/heldHTTP.*Connection: close.*\/second$/s)
  assert.equal(await app.exitCode, 0)
})

test('a request behind a response that has said close is not run, and does not reset that response', async (t) => {
  const app = launch(t, counting)
  const socket = await connect((await app.listening())[0].port)
  socket.write('G')
  await app.get()
  app.signal('SIGTERM')
  await app.line('stopping')
  socket.write(GET('/streamed').slice(1))
  await once(socket, 'data')
  socket.on('data', () => socket.writable && socket.write(GET('/late'))).write(GET('/late'))
  app.open('release')
  assert.match(await socket.ended, /Connection: close.*x\r\n0\r\n\r\n$/s)
  assert.equal(await app.exitCode, 0)
  assert.deepEqual(app.matching('ran /late'), [])
})

for (const [client, send] of Object.entries({
  'always has another request on its way': (socket) => {
    const timer = setInterval(() => socket.write(GET('/slow')), 5)
    socket.on('close', () => clearInterval(timer))
  },
  'sends what looks like a request in each body': (socket) => {
    const post = `POST / HTTP/1.1\r\nHost: a\r\nContent-Length: ${GET('/').length}\r\n\r\n${GET('/')}`
    socket.on('data', () => socket.write(post)).write(post)
  },
})) {
  test(`a drain ends the connection of a client that ${client}, and answers all that ran`, async (t) => {
    const app = launch(t, counting)
    const socket = await connect((await app.listening())[0].port)
    send(socket)
    await app.line('ran', 10)
    assert.equal(await app.stop(), 0)
    assert.equal(answersIn(await socket.ended), app.matching('ran').length)
    assert.match(socket.received.split('HTTP/1.1 200').at(-1), /Connection: close/)
  })
}

for (const [kind, first] of Object.entries({
  'an NTLM login': 'GET / HTTP/1.1\r\nHost: a\r\nAuthorization: NTLM TlRM\r\n\r\n',
  "a proxy's Negotiate login": 'GET / HTTP/1.1\r\nHost: a\r\nproxy-authorization: negotiate YII=\r\n\r\n',
})) {
  test(`a connection with ${kind} is never shed, though its later requests do not show it`, async (t) => {
    const app = launch(t, habitualApp, { data: 'leaves the header alone' })
    const socket = await connect((await app.listening())[0].port)
    const ask = (text) => Promise.all([once(socket, 'data'), socket.write(text)])
    await ask(first)
    let isEven = false
    const shedding = untilShed(t, app).finally(() => {
      isEven = true
    })
    while (!isEven && !socket.received.includes('close')) await ask(GET('/'))
    await shedding
    assert.doesNotMatch(socket.received, /close/)
  })
}
