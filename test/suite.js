// Runs a suite that is long, or has dependencies of its own: `node test/suite.js frameworks [part of a test's name]`.
const { execFileSync, spawnSync } = require('node:child_process')
const { existsSync, readdirSync } = require('node:fs')
const { join } = require('node:path')

const [name, pattern] = process.argv.slice(2)
const cwd = join(__dirname, name)
// --force, since one of the runtimes is for another platform.
if (existsSync(join(cwd, 'package.json')) && !existsSync(join(cwd, 'node_modules')))
  execFileSync('npm', ['ci', '--force', '--ignore-scripts', '--no-audit', '--no-fund'], { cwd, stdio: 'inherit' })

const files = readdirSync(cwd).filter((file) => file.endsWith('.check.js'))
const flags = ['--test', '--test-reporter=spec', '--test-concurrency=2']
if (pattern) flags.push(`--test-name-pattern=${pattern}`)
process.exitCode = spawnSync(process.execPath, [...flags, ...files], { cwd, stdio: 'inherit' }).status ?? 1
