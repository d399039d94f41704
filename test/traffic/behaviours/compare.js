// One small app a behaviour, run under throng 5 and under thronged. What is observed must be equal, unless
// docs/from-throng.md lists the difference.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { describe, test } = require('node:test')
const { freePort } = require('../../support/client')
const { ROOT, launch } = require('../../support/launch')

const DIFFERENCES = fs.readFileSync(join(ROOT, 'docs/from-throng.md'), 'utf8')

async function compare(t, { app, data, options, observe, both, throng, ours, listed, noControl }) {
  const under = async (LAUNCHER) => {
    const port = await freePort()
    const settings = (await options?.(t, port)) ?? {}
    const running = launch(t, app, { ...settings, data: { port, ...data }, env: { LAUNCHER, ...settings.env } })
    const seen = await observe(running, port, t)
    return JSON.parse(JSON.stringify(seen).replaceAll(port, '1').replaceAll(running.dir, 'DIR'))
  }
  if (noControl) return assert.deepEqual(await under('thronged'), both)
  const [control, seen] = await Promise.all([under('throng'), under('thronged')])
  if (listed) {
    assert.ok(DIFFERENCES.includes(`| ${listed} `), `docs/from-throng.md does not list '${listed}'`)
    assert.deepEqual([control, seen], [throng, ours])
  } else assert.deepEqual([control, seen], [both ?? control, control])
}

/** Adds a test for each behaviour in the file of this folder that `group` names. */
function compareWithThrong(group) {
  describe(group, { concurrency: 2 }, () => {
    for (const [name, behaviour] of Object.entries(require(`./${group}`))) {
      test(name, { skip: behaviour.skip }, (t) => compare(t, behaviour))
    }
  })
}

module.exports = { compareWithThrong }
