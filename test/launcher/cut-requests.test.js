// A worker that ends with requests open says how many, and which setting would have saved them.
const assert = require('node:assert/strict')
const http2 = require('node:http2')
const { test } = require('node:test')
const { HOST, connect } = require('../support/client')
const { launch } = require('../support/launch')

const source = ({ throng, web, handler }, { ending, protocol = 'http', ...options }) =>
  throng({
    count: 1,
    lifetime: 0,
    ...options,
    worker() {
      web(undefined, require(`node:${protocol}`).createServer(handler))
      if (ending === 'handler') process.on('SIGTERM', () => process.exit())
      process.on('SIGWINCH', () => (ending === 'exit' ? process.exit() : require('node:assert').fail('a bug')))
    },
  })

async function holding(t, data, open) {
  const app = launch(t, source, { data })
  const [worker] = await app.listening()
  await open(app)
  return Object.assign(app, { worker })
}

const twoRequests = (app) => {
  for (const _ of [1, 2]) app.get('/held').catch(() => {})
  return app.line('held by', 2)
}
const terminate = (app) => app.signal('SIGTERM')
const provoke = (app) => process.kill(app.worker.pid, 'SIGWINCH')

for (const [cause, data, end, said] of [
  [
    'a handler that exits',
    { ending: 'handler', grace: 1000 },
    terminate,
    /exited with 2 requests open; .*handlers: 'last'/,
  ],
  ['process.exit()', { ending: 'exit' }, provoke, /exited with 2 requests open; disconnect\(\)/],
  ['an uncaught error', {}, provoke, /exited with 2 requests open; guard\(\)/],
  ['the end of grace', { grace: 600 }, terminate, /grace \(600 ms\) ended, with 2 requests open; a longer grace/],
  [
    'the end of grace, with no master',
    { grace: 2000 },
    (app) => app.signal('SIGKILL'),
    /2 requests open; a longer grace/,
  ],
]) {
  test(`requests that are cut by ${cause} are counted, once`, async (t) => {
    const app = await holding(t, data, twoRequests)
    end(app)
    await app.exitCode
    assert.equal(app.matching('requests open').length, 1)
    assert.match(app.stderr, said)
  })
}

for (const [kind, protocol, count, open] of [
  [
    'HTTP/2 streams',
    'http2',
    '3 requests',
    (app) => {
      const session = http2.connect(`http://${HOST}:${app.port}`).on('error', () => {})
      for (const _ of [1, 2, 3]) session.request({ ':path': '/held' }).on('error', () => {})
    },
  ],
  [
    'pipelined requests',
    'http',
    'at least 2 requests',
    async (app) => (await connect(app.port)).write('GET /held HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(3)),
  ],
]) {
  test(`${kind} are counted too`, async (t) => {
    const app = await holding(t, { ending: 'exit', protocol }, open)
    await app.line('held by', 3)
    provoke(app)
    await app.line(`worker 1 exited with ${count} open`)
  })
}

test('an exit with only idle connections says nothing', async (t) => {
  const app = await holding(t, { ending: 'exit' }, (app) => app.get('/', { headers: { connection: 'keep-alive' } }))
  provoke(app)
  assert.equal(await app.exitCode, 0)
  assert.equal(app.stderr, '')
})

test('under the command, the advice names flags and calls that a file has', async (t) => {
  const files = {
    'app.js': ({ web }) => {
      web()
      process.on('SIGTERM', () => process.exit()).on('SIGWINCH', () => process.exit())
    },
  }
  const args = ['app.js', '--workers=1', '--no-stack', '--grace=1s']
  const app = launch(t, "require('./node_modules/thronged/dist/cli/main.js')", { files, args })
  app.worker = (await app.listening())[0]
  await twoRequests(app)
  provoke(app)
  await app.line(/2 requests open; cluster\.worker\.disconnect\(\) of node:cluster, in place/)
  app.port = (await app.listening(2))[1].port
  app.get('/held').catch(() => {})
  await app.line('held by', 3)
  terminate(app)
  await app.line(/1 request open; .* --handlers last runs it/)
})
