// The same apps, under throng 5 and under thronged.
const assert = require('node:assert/strict')
const { describe, test } = require('node:test')
const { launch } = require('../support/launch')

for (const LAUNCHER of ['throng', 'thronged']) {
  const start = (t, app, data) => launch(t, app, { data, env: { LAUNCHER } })

  describe(LAUNCHER, () => {
    for (const [shape, count] of [
      ['throng(worker)', 1],
      ['throng(3, worker)', 3],
      ['throng({ worker, count: 2 })', 2],
      ['throng({ start: worker, workers: 2 })', 2],
      ['throng({ worker, start() {}, count: 2, workers: 5 })', 2],
      ["throng({ worker, workers: '2', grace: undefined })", 2],
    ]) {
      test(shape, async (t) => {
        const worker = "const worker = (id, disconnect) => console.log('worker', id, typeof disconnect)"
        const app = start(t, `const throng = require('${LAUNCHER}'); ${worker}; ${shape}`)
        for (let id = 1; id <= count; id++) await app.line(`worker ${id} function`)
        assert.equal(await app.stop(), 0)
        if (count > 1) assert.equal(app.lines.length, count)
      })
    }

    for (const call of ['', '2', '{}', '{ worker: 5 }']) {
      test(`throng(${call}) rejects`, async (t) => {
        const app = start(t, `require('${LAUNCHER}')(${call}).catch((error) => console.log(error.message))`)
        await app.exitCode
        assert.deepEqual(app.lines, ['Start function required'])
      })
    }

    test('an async master finishes first, and a worker resolves to its result', async (t) => {
      const app = start(t, async ({ throng, say, sleep }) => {
        const result = await throng({
          count: 1,
          lifetime: 0,
          master: () => sleep(200).then(() => say('master')),
          worker: () => sleep(1, 'result'),
        })
        say('resolved', String(result))
        if (result) process.exit()
      })
      assert.equal(await app.exitCode, 0)
      assert.deepEqual(app.lines, ['master', 'resolved undefined', 'resolved result'])
    })

    test('count: 0 runs the master alone', async (t) => {
      const app = start(t, ({ throng, say }) =>
        throng({ count: 0, master: () => say('master'), worker: () => say('no') }),
      )
      assert.equal(await app.exitCode, 0)
      assert.deepEqual(app.lines, ['master'])
    })

    test('custom signals reach the workers, which clean up before beforeExit fires in the master', async (t) => {
      const app = start(t, ({ throng, say, sleep }) =>
        throng({
          count: 2,
          grace: 60_000,
          signals: ['SIGUSR2'],
          master: () => process.on('beforeExit', () => say('beforeExit')),
          worker(_id, disconnect) {
            process.on('SIGUSR2', async () => {
              await sleep(50)
              disconnect()
              setTimeout(() => say('cleaned'), 10)
            })
            say('up')
          },
        }),
      )
      await app.line('up', 2)
      app.signal('SIGUSR2')
      assert.equal(await app.exitCode, 0)
      assert.deepEqual(app.lines, ['up', 'up', 'cleaned', 'cleaned', 'beforeExit'])
    })

    test('workers that crash or disconnect are revived with new ids', async (t) => {
      const app = start(t, ({ throng, say }) =>
        throng(1, (id, disconnect) => {
          say('worker', id)
          if (id === 1) throw new Error('a bug')
          if (id === 2) disconnect()
        }),
      )
      await app.line('worker 3')
      assert.equal(await app.stop(), 0)
    })

    test("lifetime: 0 revives nobody, and the master's own work goes on", async (t) => {
      const app = start(t, ({ throng, say, sleep }) =>
        throng({
          count: 1,
          lifetime: 0,
          grace: 10,
          master: () => require('node:cluster').on('exit', () => sleep(400).then(() => say('own work'))),
          worker: () => process.exit(say('worker')),
        }),
      )
      assert.equal(await app.exitCode, 0)
      assert.deepEqual(app.lines, ['worker', 'own work'])
    })

    test("node:cluster's own messages and forks work beside it", async (t) => {
      const app = start(t, ({ throng, say, web }) =>
        throng({
          count: 1,
          master() {
            const cluster = require('node:cluster')
            cluster.on('message', (worker, message) => worker.send(`${message} pong`)).fork()
          },
          worker() {
            process.on('message', (message) => say(message)).send('ping', () => web())
          },
        }),
      )
      await app.listening(2)
      await app.line('ping pong', 2)
      assert.equal(await app.stop(), 0)
    })
  })
}
