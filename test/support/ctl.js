// Runs throngctl against the apps that use `dir` as their temporary folder.
const { join } = require('node:path')
const { ROOT, run } = require('./launch')

const CTL = join(ROOT, require('../../package.json').bin.throngctl)

function startCtl(t, dir, args, options) {
  return run(t, [process.execPath, CTL, ...args], { dir, env: { TMPDIR: dir }, ...options })
}

/** Resolves when it has ended. */
async function ctl(t, dir, args, options) {
  const call = startCtl(t, dir, args, options)
  const code = await call.exitCode
  return { code, stderr: call.stderr, text: call.lines.join('\n') }
}

module.exports = { CTL, ctl, startCtl }
