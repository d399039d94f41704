// The cron recipe of docs/jobs.md. test/frameworks has the page's queue worker.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { ROOT, launch } = require('../support/launch')

const [, recipe] = /^## Run a cron job.*?^```js\n(.*?)^```/ms.exec(fs.readFileSync(join(ROOT, 'docs/jobs.md'), 'utf8'))

/** The first run fails, and the second lasts for many intervals, until after the stop has begun. */
const job = ({ throng, say, sleep }) => {
  const { slot, signal } = throng.getSelf()
  let runs = 0
  exports.report = async () => {
    say('run', ++runs, 'in slot', slot)
    if (runs === 1) throw new Error('no database')
    while (!signal.aborted) await sleep(5)
    await sleep(200)
    say('run', runs, 'has ended')
  }
}

test('a cron job runs in slot 0, one run at a time, and a stop waits for it', async (t) => {
  const app = launch(t, recipe.replace('3_600_000', '10'), { files: { 'app.js': job }, env: { WEB_CONCURRENCY: 2 } })
  await app.line('run 2')
  assert.equal(await app.stop(), 0)
  assert.deepEqual(app.matching(/^run /), ['run 1 in slot 0', 'run 2 in slot 0', 'run 2 has ended'])
})
