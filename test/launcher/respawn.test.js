const assert = require('node:assert/strict')
const { test } = require('node:test')
const { reforkDelay } = require('../../dist/launcher/master')

test('the back-off doubles from the second refork, and clean exits do not grow it', () => {
  const respawn = { delay: 100, maxDelay: 1000 }
  const turns = [1, 2, 3, 4, 5, 6, 5000]
  assert.deepEqual(
    turns.map((turn) => reforkDelay(respawn, turn, turn)),
    [0, 100, 200, 400, 800, 1000, 1000],
  )
  assert.deepEqual(
    turns.map((turn) => reforkDelay(respawn, turn, 0)),
    [0, 100, 100, 100, 100, 100, 100],
  )
  assert.equal(reforkDelay({ delay: 0, maxDelay: 1000 }, 5000, 5000), 0)
})
