// A worker that has run out of file descriptors cannot read its own memory.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { ctl } = require('../support/ctl')
const { launch } = require('../support/launch')

test('the plugins that measure memory do not crash a worker with no descriptors left', async (t) => {
  const source = ({ throng, web, say }) => {
    const plugins = Object.entries({
      control: {},
      metrics: { port: 0, poll: 20 },
      recycle: { memory: '9GB' },
    }).map(([name, options]) => require(`thronged/${name}`)[name](options))
    // Each poll then comes within the time that throngctl's measuring takes.
    const { setInterval } = globalThis
    if (require('node:cluster').isWorker)
      globalThis.setInterval = (action, time) => setInterval(action, Math.min(time, 20))
    const worker = () => {
      web()
      process.on('SIGWINCH', () => {
        try {
          for (;;) require('node:fs').openSync(process.execPath, 'r')
        } catch (error) {
          say(error.code)
        }
      })
    }
    throng({ count: 1, plugins, worker, master: (cluster) => cluster.on('started', () => say('started')) })
  }
  const app = launch(t, source, { prefix: ['sh', '-c', 'ulimit -n 128 && exec "$@"', 'sh'] })
  const [{ pid }] = await app.listening()
  await app.line('started')
  process.kill(pid, 'SIGWINCH')
  await app.line('EMFILE')
  const { workers, lastCrash } = JSON.parse((await ctl(t, app.dir, ['status', '--json'])).text)
  assert.deepEqual([workers[0].pid, workers[0].state, lastCrash], [pid, 'ready', null])
  assert.equal(await app.stop(), 0)
})
