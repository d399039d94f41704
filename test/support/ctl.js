// Runs throngctl against the apps that use `dir` as their temporary folder.
const fs = require('node:fs')
const { join } = require('node:path')
const { connect } = require('./client')
const { ROOT, cleanUp, run } = require('./launch')

const CTL = join(ROOT, require('../../package.json').bin.throngctl)

function startCtl(t, dir, args, options) {
  return run(t, [process.execPath, CTL, ...args], { dir, ...options, env: { TMPDIR: dir, ...options?.env } })
}

/** Resolves when it has ended. `text` is all that it printed. */
async function ctl(t, dir, args, options) {
  const call = startCtl(t, dir, args, options)
  const code = await call.exitCode
  return { code, stderr: call.stderr, text: call.lines.join('\n') }
}

/** A raw connection to a control socket, however long its path. */
function connectControl(path) {
  return require('../../dist/plugins/control/paths').withAddress(path, (address) => connect({ path: address }))
}

/** A scratch folder whose path leaves room for a socket's name, whatever TMPDIR is. */
function shortFolder(t) {
  const dir = fs.realpathSync(fs.mkdtempSync('/tmp/thronged-test-'))
  cleanUp(t, () => fs.rmSync(dir, { recursive: true, force: true }))
  return dir
}

module.exports = { CTL, connectControl, ctl, shortFolder, startCtl }
