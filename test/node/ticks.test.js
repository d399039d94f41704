const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch } = require('../support/launch')

test("one of nextTick's records outlives every collection in a worker, so that V8 keeps their shape", async (t) => {
  const app = launch(t, ({ throng, say, sleep }) =>
    throng({
      count: 1,
      execArgv: ['--expose-gc'],
      async worker() {
        const ticks = []
        const init = (_id, type, _trigger, record) => type === 'TickObject' && ticks.push(new WeakRef(record))
        require('node:async_hooks').createHook({ init }).enable()
        let kept = 0
        while (kept === 0) {
          await sleep(50)
          globalThis.gc()
          kept = ticks.filter((tick) => tick.deref()).length
        }
        say('kept', kept)
      },
    }),
  )
  assert.equal(await app.json('kept'), 1)
  assert.equal(await app.stop(), 0)
})
