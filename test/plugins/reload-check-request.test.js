// A check that apps with demands on a request can pass.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { reload } = require('../../dist/plugins/reload')
const { freePort } = require('../support/client')
const { launch } = require('../support/launch')

/** `check` and `serve` are source text. The app reloads once, as soon as it has started. */
function outcomeOf(t, check, serve, timeout = 60_000) {
  const app = launch(
    t,
    `const http = require('node:http'), net = require('node:net')
    const reload = require('thronged/reload').reload({ settle: 0, timeout: ${timeout}, check: ${check} })
    const listen = (server, port = 0) => server.listen(port, '127.0.0.1')
    const answer = (statusOf) => (request, response) => response.writeHead(statusOf(request), { 'x-pid': process.pid }).end('Zoë')
    require('thronged')({
      count: 1,
      readyWhen: 'listening',
      plugins: [reload],
      master: (cluster) => cluster.on('started', () => reload.now().then(() => 'passed', String).then((text) => console.log('outcome', text))),
      worker() { ${serve} },
    })`,
  )
  return app.line(/^outcome/)
}

const STRICT = `answer(({ method, headers }) => headers['x-forwarded-proto'] !== 'https' ? 301
  : method === 'HEAD' && (headers.host ?? headers[':authority']) === 'shop.example' && headers.authorization === 'Basic eDp5' ? 200 : 403)`
const FULL =
  "{ path: '/health', method: 'head', headers: { Host: 'shop.example', authorization: 'Basic eDp5\\r', 'X-Forwarded-Proto': 'https' } }"

for (const module of ['http', 'http2']) {
  test(`${module}: an app that wants HTTPS, its host and a password passes`, async (t) => {
    assert.equal(await outcomeOf(t, FULL, `listen(require('${module}').createServer(${STRICT}))`), 'outcome passed')
  })
}

test('a redirect names headers, also where a function returns it', async (t) => {
  const checks = ["'/health'", "(self, request) => request('/health')"]
  for (const outcome of await Promise.all(
    checks.map((check) => outcomeOf(t, check, `listen(http.createServer(${STRICT}))`, 2500)),
  ))
    assert.match(outcome, /GET \/health answered 301 \(.*headers\)/)
})

test('port picks one server', async (t) => {
  const port = await freePort()
  const serve = `listen(http.createServer(answer(() => 500))); listen(http.createServer(answer(() => 204)), ${port})`
  assert.equal(await outcomeOf(t, `{ port: '${port}' }`, serve), 'outcome passed')
})

const EXPECTS_PROXY = {
  'a TCP server in front that refuses anything else': `const inner = http.createServer(answer(() => 200))
    listen(net.createServer((socket) => socket.once('data', (chunk) => {
      if (!String(chunk).startsWith('PROXY TCP4 ')) return socket.destroy()
      inner.emit('connection', socket)
      socket.unshift(chunk.subarray(chunk.indexOf('\\n') + 1))
    })))`,
  'an HTTP server that drops the first line': `const server = http.createServer(answer(() => 200))
    const [parse] = server.listeners('connection')
    listen(server.off('connection', parse).on('connection', (socket) => socket.once('data', (chunk) => {
      parse.call(server, socket)
      socket.unshift(chunk.subarray(chunk.indexOf('\\n') + 1))
    })))`,
}
for (const [name, serve] of Object.entries(EXPECTS_PROXY)) {
  test(`an app that expects a PROXY line passes: ${name}`, async (t) => {
    assert.equal(await outcomeOf(t, "'/health'", serve), 'outcome passed')
  })
}

test("a function's request is answered by the successor", async (t) => {
  const check = `async (self, request) => {
    const { status, headers, body } = await request({ path: '/health', method: 'POST' })
    return status === 201 && headers['x-pid'] === String(process.pid) && body === 'Zoë'
  }`
  const serve = "listen(http.createServer(answer(({ method }) => (method === 'POST' ? 201 : 500))))"
  assert.equal(await outcomeOf(t, check, serve), 'outcome passed')
})

test('a wrong option is named, and no header value is shown', () => {
  for (const [options, message] of [
    [{ check: 'health' }, /reload check must be a path/],
    [{ check: new URL('http://localhost/health') }, /reload check must be a path/],
    [{ check: { path: 'health' } }, /reload check path must be/],
    [{ check: { header: {} } }, /unknown option 'header'; did you mean 'headers'/],
    [{ check: { method: 'FETCH' } }, /reload check method must be/],
    [{ check: { port: 70_000 } }, /reload check port must be/],
    [{ check: { headers: 'secret' } }, /reload check headers must be an object/],
    [{ check: { headers: { key: 'secret\r\nx: y' } } }, /Invalid character in header content \["key"\]/],
    [{ check: { headers: { key: undefined } } }, /Invalid value "undefined" for header "key"/],
    [{ probation: Infinity }, /reload probation must be a duration that ends/],
    [{ surge: -1 }, /reload surge must be a whole number of 0 or more/],
  ]) {
    assert.throws(
      () => reload(options),
      (error) => message.test(error.message) && !error.message.includes('secret'),
    )
  }
})
