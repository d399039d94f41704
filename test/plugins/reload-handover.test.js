// What a reload's outcome promises about the workers that it has retired.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch } = require('../support/launch')
const { load } = require('../support/load')

/** The worker `busy` is blocked from when it is ready until a little after its retirement, or for ever if it `hangs`. */
const blocking = ({ throng, web, say }, { plugin, busy, hangs, failing }) => {
  const fs = require('node:fs')
  const plugins = {
    reload: () => require('thronged/reload').reload({ settle: 0, grace: Infinity }),
    watch: () => require('thronged/watch').watch({ paths: 'watched' }),
    // Its successor takes traffic, and is then refused with the rest of its batch.
    batch: () => require('thronged/reload').reload({ settle: 0, batch: 2 }),
  }
  throng({
    count: failing ? 2 : 1,
    logLevel: 'debug',
    logger: { log: say },
    plugins: [plugins[plugin]()],
    master(cluster) {
      cluster.on('leave', ({ id }) => id === busy && !hangs && setTimeout(fs.writeFileSync, 250, 'free', ''))
      cluster.on('ready', ({ id }) => id === busy && require('node:cluster').workers[id].send('block'))
    },
    async worker(id, _disconnect, self) {
      self.signal.onabort = () => say('stops accepting', id)
      process.once('message', () => {
        fs.writeFileSync('blocked', '')
        say('blocked')
        while (!fs.existsSync('free')) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5)
      })
      if (id !== failing) return web()
      await new Promise((resolve) => setInterval(() => fs.existsSync('blocked') && resolve(), 5))
      process.exit(1)
    },
  })
}

const order = (app, pattern) => app.matching(pattern).map((line) => line.match(pattern)[0])

for (const plugin of ['reload', 'watch']) {
  test(`${plugin} says "reloaded" only when a busy old worker has stopped accepting`, async (t) => {
    const app = launch(t, blocking, { data: { plugin, busy: 1 }, files: { 'watched/file': '' } })
    await app.line('blocked')
    if (plugin === 'watch') app.write('watched/file', 'changed')
    else app.signal('SIGUSR2')
    await app.line('reloaded')
    assert.deepEqual(order(app, /stops accepting 1|not answered|reloaded/), ['stops accepting 1', 'reloaded'])
  })
}

test('a reload is abandoned only when the successors that it refused have stopped accepting', async (t) => {
  const app = launch(t, blocking, { data: { plugin: 'batch', busy: 3, failing: 4 } })
  await app.line('is ready', 2)
  app.signal('SIGUSR2')
  await app.line('abandoned')
  assert.deepEqual(order(app, /stops accepting 3|not answered|abandoned/), ['stops accepting 3', 'abandoned'])
})

test('an old worker that hangs does not hold the reload up for its whole grace', async (t) => {
  const app = launch(t, blocking, { data: { plugin: 'reload', busy: 1, hangs: true } })
  await app.line('blocked')
  app.signal('SIGUSR2')
  await app.line('reloaded')
  assert.deepEqual(order(app, /worker \d+ has not answered|reloaded/), ['worker 1 has not answered', 'reloaded'])
})

for (const [name, data] of Object.entries({
  'direct sockets': {},
  'round robin': { sockets: 'round-robin' },
  sticky: { sticky: { by: { header: 'x-client' } } },
})) {
  test(`under load, no old worker answers a connection that is made after now() has resolved: ${name}`, async (t) => {
    const reloading = ({ throng, web, say }, { sockets, sticky }) => {
      const reload = require('thronged/reload').reload({ settle: 0, batch: 2 })
      const plugins = sticky ? [reload, require('thronged/sticky').sticky(sticky)] : [reload]
      async function reloadAndAsk({ request }, port) {
        await reload.now()
        const ask = (client) => request({ port, headers: { 'x-client': client } })
        const replies = await Promise.all(['a', 'b', 'c', 'd', 'e', 'f'].map(ask))
        say('answered', JSON.stringify(replies.map(({ json }) => json.id)))
      }
      throng({
        count: 2,
        sockets,
        plugins,
        worker: () => web(),
        master() {
          const client = require(process.env.CLIENT)
          require('node:cluster').once('listening', (_worker, { port }) => {
            process.on('SIGWINCH', () => reloadAndAsk(client, port))
            say('armed')
          })
        },
      })
    }
    const app = launch(t, reloading, { data, env: { CLIENT: require.resolve('../support/client') } })
    await Promise.all([app.listening(2), app.line('armed')])
    const clients = load(t, app.port, { keptAlive: 0, fresh: 3, slow: 0 })
    await clients.more()
    for (let round = 1; round <= 3; round++) {
      app.signal('SIGWINCH')
      const ids = await app.json('answered', round)
      assert.deepEqual(
        ids.filter((id) => id <= 2 * round),
        [],
      )
    }
    assert.deepEqual(await clients.stop(), [])
  })
}
