// npm run test:versions [-- version ...]: every `.test.js` file, the slow `.long.test.js` ones too, on each Node.
const { execFileSync, spawnSync } = require('node:child_process')
const { delimiter, join } = require('node:path')
const { installNode } = require('./support/nodes')

const versions = process.argv.length > 2 ? process.argv.slice(2) : ['20.19', '22', '24', '26']

async function main() {
  const results = []
  for (const version of versions) {
    const bin = await installNode(version)
    const node = join(bin, 'node')
    const env = { ...process.env, PATH: bin + delimiter + process.env.PATH }
    const { status } = spawnSync(node, [join(__dirname, 'run.js'), '.test.js'], { stdio: 'inherit', env })
    if (status !== 0) process.exitCode = 1
    results.push(`${String(execFileSync(node, ['--version'])).trim()}: ${status === 0 ? 'passed' : 'FAILED'}`)
  }
  console.log(results.join('\n'))
}

main()
