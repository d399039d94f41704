// `process` is the app's: its listeners, and what it holds while its code still runs.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { test } = require('node:test')
const { HOST } = require('../support/client')
const { launch } = require('../support/launch')

test('a worker sees only its own signal listeners, as under throng', async (t) => {
  const counting = ({ throng, say }) => {
    if (require('node:cluster').isWorker) process.once('SIGINT', function early() {})
    throng(1, () => {
      const seen = () => [process.listeners('SIGINT').map(({ name }) => name), process.listenerCount('SIGTERM')]
      const [before, added] = [seen(), process.on('SIGTERM', () => {}) && seen()]
      process.removeAllListeners('SIGTERM').removeAllListeners('SIGINT')
      const signals = process.eventNames().filter((name) => /^SIG/.test(String(name)))
      say('saw', JSON.stringify([before, added, seen(), signals, Object.hasOwn(process, 'emit')]))
    })
  }
  const under = (LAUNCHER) => launch(t, counting, { env: { LAUNCHER } }).json('saw')
  assert.deepEqual(...(await Promise.all([under('thronged'), under('throng')])))
})

const HANDLERS = {
  'exits only if it is the only listener': () =>
    process.on('SIGTERM', () => process.listenerCount('SIGTERM') === 1 && process.exit(console.log('handled'))),
  "replaces signal-exit's listener": () => {
    require('signal-exit').onExit(() => {})
    process.removeAllListeners('SIGTERM').on('SIGTERM', () => process.exit(console.log('handled')))
  },
  'is added once, ahead of signal-exit, and takes its time': () => {
    process.once('SIGTERM', () => setTimeout(() => process.exit(console.log('handled')), 700))
    require('signal-exit').onExit(() => {})
  },
  'comes and goes before the signal': () => {
    for (const _ of [1, 2]) process.on('SIGTERM', console.error).removeAllListeners('SIGTERM')
    process.on('SIGTERM', () => process.exit(console.log('handled')))
  },
  "names 'afterExit', beside signal-exit": () => {
    require('signal-exit').onExit(() => {})
    process.on('SIGTERM', () => process.exit(console.log('handled') ?? process.listenerCount('afterExit')))
  },
  'raises the signal again, by its number': () =>
    process.once('SIGTERM', (_name, number) => process.kill(process.pid, console.log('handled') ?? number)),
}

for (const [kind, listen] of Object.entries(HANDLERS)) {
  test(`a handler that ${kind} runs, after the request in flight`, async (t) => {
    const app = launch(
      t,
      `const { throng, web } = require(${JSON.stringify(require.resolve('../support/kit'))})
      throng({ count: 1, grace: Infinity, handlers: 'last', worker: () => [web(), setInterval(Date, 1000), (${listen})()] })`,
    )
    await app.listening()
    const reply = app.get('/held')
    await app.line('held by')
    app.signalAll('SIGTERM')
    app.open('release')
    assert.equal((await reply).status, 200)
    assert.equal(await app.exitCode, 0)
    assert.deepEqual([app.matching('handled').length, app.stderr], [1, ''])
  })
}

for (const [ending, disconnects] of [
  ['with no handler', false],
  ['by disconnect()', true],
]) {
  test(`a UDP server that replies later stops under traffic ${ending}`, async (t) => {
    const app = launch(
      t,
      ({ throng, say }, disconnects) =>
        throng(1, (_id, disconnect, self) => {
          const socket = require('node:dgram').createSocket('udp4')
          socket.on('message', (text, from) => setTimeout(() => socket.send(text, from.port, from.address), 5))
          socket.on('close', () => say('closed')).bind(0, '127.0.0.1', () => say('port', socket.address().port))
          // A write that is still under way keeps the worker for a while after its hooks.
          const write = (left) => left && require('node:fs').writeFile('out', '', () => write(left - 1))
          self.onStop(() => write(200))
          if (disconnects) process.on('SIGTERM', disconnect)
        }),
      { data: disconnects },
    )
    const port = await app.json('port')
    const client = require('node:dgram').createSocket('udp4')
    const traffic = setInterval(() => client.send('ping', port, HOST), 1)
    t.after(() => client.close(clearInterval(traffic)))
    await once(client, 'message')
    assert.equal(await app.stop(), 0)
    assert.deepEqual([app.matching('closed').length, app.stderr], [1, ''])
  })
}

for (const [when, end, code] of [
  ['after disconnect()', (app) => app.signal('SIGTERM'), 0],
  ['after its master was killed', (app) => app.signal('SIGKILL'), 'SIGKILL'],
]) {
  test(`a worker that writes to the channel ${when} leaves cleanly`, async (t) => {
    const app = launch(t, ({ throng, say }) =>
      throng(1, (_id, disconnect) => {
        process.on('exit', (code) => say('exit', code)).on('SIGTERM', disconnect)
        process.on('disconnect', () => say('sent', process.send('metrics'), process.disconnect()))
        say('up')
      }),
    )
    await app.line('up')
    end(app)
    assert.equal(await app.exitCode, code)
    assert.deepEqual(app.lines, ['up', 'sent false ', 'exit 0'])
  })
}

test("prom-client's aggregator is scraped while workers retire, and none crashes", async (t) => {
  const app = launch(t, ({ throng, say, sleep }) => {
    const { AggregatorRegistry, Gauge } = require('prom-client')
    const registry = new AggregatorRegistry()
    throng({
      count: 1,
      master(cluster) {
        setInterval(() => registry.clusterMetrics().catch(() => {}), 5)
        cluster.on('exit', (_worker, code) => say('exit', code)).on('ready', (worker) => cluster.replace(worker))
      },
      worker(_id, disconnect) {
        new Gauge({ name: 'slow', help: 'slow', collect: () => sleep(50) })
        process.on('SIGTERM', disconnect)
      },
    })
  })
  await app.line('exit', 2)
  assert.deepEqual(new Set(app.lines), new Set(['exit 0']))
})

for (const [way, data] of Object.entries({
  'with no handler': { hasTimer: true },
  'after disconnect(), with other work': { hasTimer: true, disconnects: true },
  'after disconnect(), with no other work': { disconnects: true },
})) {
  test(`a beforeExit listener sends its last data once ${way}`, async (t) => {
    let received = 0
    const collector = require('node:http').createServer((_request, response) => {
      // Past the time for which a worker waits for writes.
      setTimeout(() => response.end(`trace ${++received} was taken`), 700)
    })
    await once(collector.listen(0, HOST), 'listening')
    t.after(() => collector.close())
    const app = launch(
      t,
      ({ throng, web, say }, { port, hasTimer, disconnects }) =>
        throng({
          count: 1,
          grace: Infinity,
          worker(_id, disconnect) {
            web()
            if (hasTimer) setInterval(() => {}, 1000)
            if (disconnects) process.on('SIGTERM', disconnect)
            const send = () => require('node:http').get({ port, host: '127.0.0.1' }, (reply) => reply.on('data', say))
            process.once('beforeExit', () => require('node:zlib').gzip('trace', send))
          },
        }),
      { data: { port: collector.address().port, ...data } },
    )
    await app.listening()
    assert.equal(await app.stop(), 0)
    assert.deepEqual([app.matching('was taken'), app.stderr], [['trace 1 was taken'], ''])
  })
}

test('a beforeExit listener whose work never ends does not cost the stop its exit code', async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng({
      count: 1,
      grace: 2000,
      worker: () => [web(), process.on('beforeExit', () => setInterval(() => {}, 1000))],
    }),
  )
  await app.listening()
  assert.equal(await app.stop(), 0)
})
