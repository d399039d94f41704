const assert = require('node:assert/strict')
const { describe, test } = require('node:test')
const { leftoversAmong } = require('../../dist/plugins/reap/leftovers')
const { cleanUp, isRunning, launch, until } = require('../support/launch')
const { needs } = require('../support/needs')

const spawning = ({ throng, web, say }) =>
  throng({
    count: 2,
    plugins: [require('thronged/reap').reap()],
    master: (cluster) => process.on('SIGWINCH', () => cluster.replace({ slot: 0 })),
    async worker(id) {
      if (id > 2) return web()
      const start = async (script, options) => {
        const child = require('node:child_process').spawn('/bin/sh', ['-c', script], options)
        if (options?.stdio === 'ignore' || options?.letGo) child.unref()
        return child.stdout ? Number((await require('node:events').once(child.stdout, 'data'))[0]) : child.pid
      }
      const own = 'echo $$; exec /bin/sleep 120'
      const helpers = await Promise.all([
        start(own),
        start(`trap '' TERM; ${own}`),
        start('/bin/sleep 120 & echo $!'),
        start('/bin/sleep 120 & echo $!; wait', { env: {} }),
        start('/bin/sleep 120 & echo $!; wait', { detached: true }),
      ])
      const daemons = await Promise.all([
        start(own, { detached: true, stdio: 'ignore' }),
        start(own, { detached: true, letGo: true }),
        start(`setsid /bin/sh -c '${own}' &`),
      ])
      process.on('SIGWINCH', () => JSON.parse('{'))
      web().on('listening', () => say(`slot${id - 1}`, JSON.stringify({ pid: process.pid, helpers, daemons })))
    },
  })

describe('reap', { concurrency: 3 }, () => {
  for (const [cause, end, endsBoth] of [
    ['a crash', (_app, pid) => process.kill(pid, 'SIGWINCH')],
    ['a SIGKILL', (_app, pid) => process.kill(pid, 'SIGKILL')],
    ['a retirement', (app) => app.signal('SIGWINCH')],
    ['a stop', (app) => app.signal('SIGTERM'), true],
    ["the master's death", (app) => app.signal('SIGKILL'), true],
  ]) {
    test(`after ${cause}, helpers end and daemons stay`, { skip: needs('proc', 'setsid') }, async (t) => {
      const app = launch(t, spawning)
      const [dead, other] = [await app.json('slot0'), await app.json('slot1')]
      cleanUp(t, () => {
        const pids = [dead, other].flatMap(({ helpers, daemons }) => [...helpers, ...daemons])
        for (const pid of pids.filter(isRunning)) process.kill(pid, 'SIGKILL')
      })
      end(app, dead.pid)
      await until(() => !dead.helpers.some(isRunning))
      if (endsBoth) await until(() => !other.helpers.some(isRunning))
      const spared = [...dead.daemons, ...other.daemons, ...(endsBoth ? [] : other.helpers)]
      assert.deepEqual(spared.filter(isRunning), spared)
    })
  }
})

test("a reused pid is not the worker's, and neither are its children", () => {
  const known = { pid: 50, parent: 10, session: 1, startedAt: 100 }
  const child = { pid: 51, parent: 50, session: 1, startedAt: 300 }
  const among = (all) => leftoversAmong(all, [known], 1, () => false)
  assert.deepEqual(among([{ ...known, startedAt: 200 }, child]), [])
  assert.deepEqual(among([known, child]), [known, child])
})

test('elsewhere it says that it needs Linux', async (t) => {
  const app = launch(t, ({ throng, web }) => {
    const plugin = require('thronged/reap').reap()
    const elsewhere = (cluster) => {
      const { platform } = process
      Object.defineProperty(process, 'platform', { value: 'darwin' })
      plugin.master(cluster)
      Object.defineProperty(process, 'platform', { value: platform })
    }
    throng({ count: 1, master: elsewhere, worker: () => web() })
  })
  await app.listening()
  await app.line(/reap\(\) does nothing here, since it needs Linux/)
})
