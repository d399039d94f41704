// The simulator replaces Node's timers, so it runs in a process of its own.
const assert = require('node:assert/strict')
const { spawnSync } = require('node:child_process')
const { join } = require('node:path')
const { test } = require('node:test')

const { RUNS = '700', SEED = '1' } = process.env

test('the master keeps its rules through any schedule of faults', () => {
  const { status, stdout, stderr } = spawnSync(process.execPath, [join(__dirname, 'run.js'), RUNS, SEED], {
    encoding: 'utf8',
  })
  assert.equal(status, 0, stdout + stderr)
  assert.match(stdout, new RegExp(`^${RUNS} schedules passed`))
})
