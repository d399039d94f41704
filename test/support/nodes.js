// Installs another Node: from conda-forge where micromamba is installed, and otherwise from npm.
const { execFile, spawnSync } = require('node:child_process')
const { rmSync } = require('node:fs')
const { join } = require('node:path')
const { promisify } = require('node:util')

const execute = promisify(execFile)

/** Each of these two installs a Node in the folder `prefix`, and returns the folder of its binary. */
async function fromCondaForge(version, prefix) {
  const flags = ['--yes', '--quiet', '--prefix', prefix, '--override-channels', '--channel', 'conda-forge']
  await execute('micromamba', ['create', ...flags, `nodejs=${version}`])
  return join(prefix, 'bin')
}

async function fromNpm(version, prefix) {
  const name = `node-${process.platform}-${process.arch}`
  await execute('npm', ['install', '--no-save', '--no-audit', '--prefix', prefix, `${name}@${version}`])
  return join(prefix, 'node_modules', name, 'bin')
}

/** Resolves to the folder of its binary. */
function installNode(version) {
  const install = spawnSync('micromamba', ['--version']).status === 0 ? fromCondaForge : fromNpm
  const prefix = join(__dirname, '../../node_modules/.cache', `node-${version}`)
  rmSync(prefix, { recursive: true, force: true })
  return install(version, prefix)
}

module.exports = { installNode }
