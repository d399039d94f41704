// npm run test:versions [-- version ...]: the whole suite, with its long files, on each Node, installed from npm.
const { execFileSync, spawnSync } = require('node:child_process')
const { delimiter, join } = require('node:path')

const versions = process.argv.length > 2 ? process.argv.slice(2) : ['20.19.0', '22', '24', '26']
const name = `node-${process.platform}-${process.arch}`

const results = versions.map((version) => {
  const prefix = join(__dirname, '../node_modules/.cache', `node-${version}`)
  execFileSync('npm', ['install', '--no-save', '--no-audit', '--prefix', prefix, `${name}@${version}`], {
    stdio: 'inherit',
  })
  const bin = join(prefix, 'node_modules', name, 'bin')
  const node = join(bin, 'node')
  const env = { ...process.env, PATH: bin + delimiter + process.env.PATH }
  const { status } = spawnSync(node, [join(__dirname, 'run.js'), '.test.js'], { stdio: 'inherit', env })
  if (status !== 0) process.exitCode = 1
  return `${String(execFileSync(node, ['--version'])).trim()}: ${status === 0 ? 'passed' : 'FAILED'}`
})
console.log(results.join('\n'))
