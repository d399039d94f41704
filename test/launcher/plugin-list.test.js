// No option that protects something is lost in silence.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { freePort } = require('../support/client')
const { launch } = require('../support/launch')

const main = ({ throng, web, say }) => {
  const listed = Object.entries(JSON.parse(require('node:fs').readFileSync('plugins.json', 'utf8')))
  throng({
    count: 2,
    plugins: listed.map(([name, options]) => require(`thronged/${name}`)[name](options)),
    master: (cluster) => cluster.on('started', () => say('started')).on('exit', ({ id }) => say('exited', id)),
    worker: () => web(),
  })
}

const warningsOf = (app) => app.matching(/^thronged: /).map((line) => line.replace(/^thronged: |[,;].*/g, ''))

test('a reload that changes the plugins, or an option that protects, warns once of each change', async (t) => {
  const health = { port: await freePort(), host: '127.0.0.1' }
  const before = {
    reload: { settle: 0, batch: 2 },
    health,
    heartbeat: { timeout: '30s', stack: false },
    recycle: { memory: '4GB', requests: 1000 },
    sticky: {},
    guard: {},
  }
  const app = launch(t, main, { files: { 'plugins.json': JSON.stringify(before) } })
  await app.line('started')
  const after = {
    reload: { ...before.reload, check: '/' },
    health: { port: String(health.port) },
    heartbeat: { timeout: 30_000, stack: false },
    recycle: { requests: '1000 ' },
    sticky: { by: { cookie: 'id' } },
    control: {},
  }
  app.write('plugins.json', JSON.stringify(after))
  app.signal('SIGUSR2')
  await app.line('exited', 2)
  assert.equal(await app.stop(), 0)
  assert.deepEqual(warningsOf(app), [
    'a worker does not list guard()',
    'reload check has another value in a worker',
    'health host is not set in a worker',
    'recycle memory is not set in a worker',
    'sticky by has another value in a worker',
    'a worker lists control()',
  ])
})

test('an option that protects and is empty, or a short time with no unit, gets a warning', async (t) => {
  const app = launch(t, ({ throng, handler, announce }) =>
    throng({
      count: 1,
      grace: '25',
      keepAlive: 95,
      plugins: [
        require('thronged/reload').reload({ check: '', grace: '25', timeout: '5000' }),
        require('thronged/recycle').recycle({ memory: ' ', requests: 1000 }),
      ],
      worker: require('thronged/serve').serve(announce(require('node:http').createServer(handler)), {
        listen: './a.sock',
        host: '',
      }),
    }),
  )
  await app.line('serve host')
  assert.deepEqual(warningsOf(app), [
    'reload check is empty',
    'recycle memory is empty',
    'grace 25 means 25 ms',
    'reload grace 25 means 25 ms',
    'serve host is empty',
  ])
})

test("where health's or metrics' port is the app's, the log names that plugin", async (t) => {
  for (const name of ['health', 'metrics']) {
    const main = ({ throng, web }, { name, address }) =>
      throng({ count: 1, plugins: [require(`thronged/${name}`)[name](address)], worker: () => web(address) })
    const app = launch(t, main, { data: { name, address: { port: await freePort(), host: '127.0.0.1' } } })
    assert.match(await app.line(/^thronged: .*EADDRINUSE/), new RegExp(`${name} has that port in the master`))
  }
})

test('a replacement that has lost its host, and opens the port to every interface, gets a warning', async (t) => {
  const main = ({ throng, web }, port) => throng(1, (id) => web({ port, host: id === 1 ? '127.0.0.1' : undefined }))
  const app = launch(t, main, { data: await freePort() })
  const [{ pid }] = await app.listening()
  process.kill(pid, 'SIGKILL')
  await app.line(`port ${app.port} was on 127.0.0.1 alone, and a new worker listens on every interface`)
})
