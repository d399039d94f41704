// The variable that holds a worker's slot, beside an app that has its own use for WORKER_ID.
const assert = require('node:assert/strict')
const { describe, test } = require('node:test')
const { launch } = require('../support/launch')

const source = ({ throng, say }, { overrides, ...options }) => {
  if (overrides) require('dotenv').config({ override: true, quiet: true })
  const bus = require('thronged/messaging').messaging()
  const { env } = process
  const worker = (_id, _disconnect, self) => say('saw', self.slot, bus.id, `${env.WORKER_ID} ${env.SLOT}`)
  throng({ count: 2, plugins: [bus], worker, ...options })
}

describe('with WORKER_ID set', { concurrency: 2 }, () => {
  for (const [data, expected, warnings] of [
    [{}, ['0 undefined', '1 undefined'], 1],
    [{ slotVariable: 'WORKER_ID' }, ['0 undefined', '1 undefined'], 0],
    [{ slotVariable: ' SLOT\r' }, ['17 0', '17 1'], 0],
    [{ slotVariable: false }, ['17 undefined', '17 undefined'], 0],
    [{ overrides: true }, ['eu-7 undefined', 'eu-7 undefined'], 1],
  ]) {
    test(`and ${JSON.stringify(data)}, each worker knows its slot`, async (t) => {
      const app = launch(t, source, { data, env: { WORKER_ID: '17' }, files: { '.env': 'WORKER_ID=eu-7' } })
      await app.line('saw', 2)
      assert.equal(await app.stop(), 0)
      assert.deepEqual(app.matching('saw').sort(), [`saw 0 0 ${expected[0]}`, `saw 1 1 ${expected[1]}`])
      assert.equal(app.matching(/WORKER_ID is set.* slotVariable/).length, warnings)
    })
  }

  for (const slotVariable of ['A=B', true, 'THRONGED_PROTOCOL']) {
    test(`a slotVariable of ${slotVariable} is refused before any fork`, async (t) => {
      const app = launch(t, source, { data: { slotVariable } })
      assert.deepEqual([await app.exitCode, app.matching('saw')], [1, []])
      assert.match(app.stderr, /slotVariable must be the name of a variable/)
    })
  }
})
