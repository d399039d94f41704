// Each framework, with the app and the shutdown code that its own docs give. docs/frameworks.md is written from these.
const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const { once } = require('node:events')
const { join } = require('node:path')
const { describe, test } = require('node:test')
const { HOST, freePort, isRefused } = require('../support/client')
const { cleanUp, launch, run, until } = require('../support/launch')
const { needs } = require('../support/needs')
const clients = require('./clients')

const GRACE = 20_000
const ENV = {
  NODE_ENV: 'production',
  NEXT_TELEMETRY_DISABLED: '1',
  OTEL_METRICS_EXPORTER: 'none',
  OTEL_LOGS_EXPORTER: 'none',
}

const FRAMEWORKS = {
  Express: { file: 'express.js' },
  Fastify: { file: 'fastify.js' },
  NestJS: { file: 'nest.mjs' },
  'Next.js': { file: 'next/.next/standalone/apps/next/server.js', prepare: buildNext, hookIsPerRequest: true },
  Koa: { file: 'koa.js' },
  Hono: { file: 'hono.js' },
  'Apollo Server': { file: 'apollo.js', client: 'graphql' },
  'grpc-js': { file: 'grpc.js', client: 'grpc' },
  'socket.io': { file: 'socket-io.js', sticky: true, beside: connectSocketIo },
  terminus: { file: 'terminus.js', handlers: 'first' },
  OpenTelemetry: { file: 'opentelemetry.js', handlers: 'last', prints: 'slow was traced' },
  'http-proxy': { file: 'http-proxy.js', cookies: ['a=1', 'b=2'] },
  'a proxy written with fetch': { file: 'fetch-proxy.js', cookies: ['a=1', 'b=2'] },
  apicache: { file: 'apicache.js' },
  BullMQ: { file: 'bullmq.js', client: 'jobs', prepare: startRedis, skip: needs('redis') },
}

let nextIsBuilt = false
function buildNext() {
  const options = { cwd: join(__dirname, 'apps/next'), env: { ...process.env, ...ENV } }
  if (!nextIsBuilt) execFileSync(process.execPath, [require.resolve('next/dist/bin/next'), 'build'], options)
  nextIsBuilt = true
}

function startRedis(t, port) {
  const redis = run(t, ['redis-server', '--port', String(port), '--bind', HOST, '--save', ''])
  return redis.line('Ready to accept connections')
}

/** A client with the default transports. Returns what asks it which worker it has. */
async function connectSocketIo(t, port) {
  const socket = require('socket.io-client').io(`http://${HOST}:${port}`, { reconnectionDelay: 50 })
  cleanUp(t, () => socket.close())
  await once(socket, 'connect')
  return async () => (await socket.timeout(GRACE).emitWithAck('who')).pid
}

const launcher = ({ throng, say }, { worker, handlers, sticky, grace, count }) => {
  const reload = require('thronged/reload').reload({ settle: 100 })
  throng({
    count,
    grace,
    handlers,
    worker,
    plugins: [reload, ...(sticky ? [require('thronged/sticky').sticky()] : [])],
    master(cluster) {
      cluster.on('exit', ({ pid }, code, signal, cause) => say('exit', JSON.stringify({ pid, code, signal, cause })))
      require('node:cluster').on('listening', () => say('listens'))
      cluster.on('started', () => say('started'))
      process.on('SIGURG', () => cluster.scale(2))
      process.on('SIGWINCH', () => reload.now().then(() => say('reloaded')))
    },
  })
}

async function start(t, { file, client = 'http', prepare, beside, handlers, sticky }, count = 2) {
  const port = await freePort()
  await prepare?.(t, port)
  const data = { worker: join(__dirname, 'apps', file), handlers, sticky, grace: GRACE, count }
  const app = launch(t, launcher, { data, env: { ...ENV, PORT: port } })
  await (client === 'jobs' ? app.line('started') : app.line('listens', count))
  await until(async () => !(await isRefused(port)))
  return { app, port, call: clients[client](t, port), ask: await beside?.(t, port) }
}

for (const [name, framework] of Object.entries(FRAMEWORKS)) {
  describe(name, { skip: framework.skip }, () => {
    for (const way of ['signal', 'signalAll']) {
      const to = way === 'signal' ? 'the master' : 'every process'
      test(`answers a slow request across SIGTERM to ${to}, runs its hook once, and exits 0`, async (t) => {
        const { app, call } = await start(t, framework)
        const answer = call('slow')
        await app.line('slow began')
        const began = Date.now()
        app[way]('SIGTERM')
        assert.ok((await answer) > 0)
        assert.equal(await app.exitCode, 0, app.lines.join('\n'))
        assert.ok(Date.now() - began < GRACE / 2, 'well before grace')
        const hooks = app.matching('hook ran')
        const expected = framework.hookIsPerRequest ? 1 : 2
        assert.deepEqual([hooks.length, new Set(hooks).size], [expected, expected])
        assert.deepEqual(app.matching('thronged:'), [])
        if (framework.prints) await app.line(framework.prints)
      })
    }

    test('answers as in a calm cluster while the balancer works', {
      skip: framework.client === 'jobs' && 'has no port',
    }, async (t) => {
      // With the connections all on one worker. Under sticky by address they would stay there.
      const { app, port, call } = await start(t, { ...framework, sticky: false, beside: undefined }, 1)
      const lanes = [call, ...Array.from({ length: 23 }, () => clients[framework.client ?? 'http'](t, port))]
      const first = await call('quick')
      await Promise.all(lanes.map((lane) => lane('quick')))
      app.signal('SIGURG')
      await app.line('listens', 2)
      await until(async () => {
        // HTTP/2 cannot be shed, so it is a new client that goes to the new worker.
        if (framework.client === 'grpc') return (await clients.grpc(t, port)('quick')) !== first
        const pids = await Promise.all(lanes.map((lane) => lane('quick')))
        return pids.filter((pid) => pid !== first).length >= 10
      })
      const replies = lanes.flatMap((lane) => lane.replies ?? [])
      for (const { headers } of replies) assert.deepEqual(headers['set-cookie'], framework.cookies)
      assert.equal(await app.stop(), 0)
      assert.deepEqual(app.matching('thronged:'), [])
    })

    test('reloads twice under load, and loses nothing', async (t) => {
      const { app, call, ask } = await start(t, framework)
      const [failures, pids] = [[], new Set()]
      let deadline = Date.now() + 60_000
      cleanUp(t, () => {
        deadline = 0
      })
      const lane = async () => {
        while (Date.now() < deadline && failures.length < 100) {
          await call('quick').then(
            (pid) => pids.add(pid),
            (error) => failures.push(error.message),
          )
        }
      }
      const lanes = Array.from({ length: 4 }, lane)
      for (const round of [1, 2]) {
        app.signal('SIGWINCH')
        await app.line('reloaded', round)
        await app.line(/^exit /, 2 * round)
      }
      const exits = app.matching(/^exit /).map((line) => JSON.parse(line.slice(5)))
      const isNew = (pid) => !exits.some((exit) => exit.pid === pid)
      await until(() => failures.length > 0 || [...pids].some(isNew))
      deadline = 0
      await Promise.all(lanes)
      assert.deepEqual(failures, [])
      assert.deepEqual(new Set(exits.map(({ cause }) => cause)), new Set(['retire']))
      if (ask) assert.ok(isNew(await ask()))
      assert.equal(await app.stop(), 0)
    })
  })
}

test("winston's file transport writes every line of an onStop hook", async (t) => {
  const app = launch(
    t,
    ({ throng, say }, winstonPath) =>
      throng(1, (_id, _disconnect, self) => {
        const winston = require(winstonPath)
        const logger = winston.createLogger({ transports: [new winston.transports.File({ filename: 'app.log' })] })
        self.onStop(() => ['one', 'two', 'three'].map((line) => logger.info(line)))
        say('up')
      }),
    { data: require.resolve('winston') },
  )
  await app.line('up')
  assert.equal(await app.stop(), 0)
  assert.match(require('node:fs').readFileSync(join(app.dir, 'app.log'), 'utf8'), /one.*two.*three/s)
})
