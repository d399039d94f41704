// sockets: 'round-robin' where Node's own policy is another.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch } = require('../support/launch')

const index = `const cluster = require('node:cluster')
  const { platform } = process
  const runOn = (value) => Object.defineProperty(process, 'platform', { value })
  if (cluster.isPrimary) {
    // Node's default there.
    cluster.schedulingPolicy = cluster.SCHED_NONE
    runOn('win32')
  }
  // Node itself must not go on as on Windows.
  require('thronged')({ count: 2, sockets: 'round-robin', master: () => runOn(platform), worker: './server.js' })`
const files = { 'server.js': ({ web }) => web() }

test('with the defaults of Windows, the workers take turns', async (t) => {
  const app = launch(t, index, { files })
  await app.listening(2)
  const slots = []
  for (let sent = 0; sent < 20; sent++) slots.push((await app.get()).json.slot)
  assert.match(slots.join(''), /^((01){10}|(10){10})$/)
  assert.deepEqual([await app.stop(), app.stderr], [0, ''])
})

test("the user's own policy stays, with one warning", async (t) => {
  const app = launch(t, index, { files, env: { NODE_CLUSTER_SCHED_POLICY: 'none' } })
  await app.listening(2)
  assert.equal((await app.get()).status, 200)
  assert.equal(await app.stop(), 0)
  assert.match(app.stderr, /^thronged: sockets: 'round-robin' cannot take effect.*SCHED_POLICY=rr.*\n$/)
})
