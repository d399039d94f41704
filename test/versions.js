// npm run test:versions [-- version ...]: every `.test.js` file, the slow `.long.test.js` ones too, on each Node.
// Node comes from conda-forge where micromamba is installed, and otherwise from npm.
const { execFileSync, spawnSync } = require('node:child_process')
const { rmSync } = require('node:fs')
const { delimiter, join } = require('node:path')

const versions = process.argv.length > 2 ? process.argv.slice(2) : ['20.19', '22', '24', '26']

/** Each of these two installs a Node in the folder `prefix`, and returns the folder of its binary. */
function fromCondaForge(version, prefix) {
  const flags = ['--yes', '--quiet', '--prefix', prefix, '--override-channels', '--channel', 'conda-forge']
  execFileSync('micromamba', ['create', ...flags, `nodejs=${version}`], { stdio: 'inherit' })
  return join(prefix, 'bin')
}

function fromNpm(version, prefix) {
  const name = `node-${process.platform}-${process.arch}`
  execFileSync('npm', ['install', '--no-save', '--no-audit', '--prefix', prefix, `${name}@${version}`], {
    stdio: 'inherit',
  })
  return join(prefix, 'node_modules', name, 'bin')
}

const install = spawnSync('micromamba', ['--version']).status === 0 ? fromCondaForge : fromNpm

const results = versions.map((version) => {
  const prefix = join(__dirname, '../node_modules/.cache', `node-${version}`)
  rmSync(prefix, { recursive: true, force: true })
  const bin = install(version, prefix)
  const node = join(bin, 'node')
  const env = { ...process.env, PATH: bin + delimiter + process.env.PATH }
  const { status } = spawnSync(node, [join(__dirname, 'run.js'), '.test.js'], { stdio: 'inherit', env })
  if (status !== 0) process.exitCode = 1
  return `${String(execFileSync(node, ['--version'])).trim()}: ${status === 0 ? 'passed' : 'FAILED'}`
})
console.log(results.join('\n'))
