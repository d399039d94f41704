// Runs every test file, or those whose path contains an argument, on the Node that runs this script.
const { spawnSync } = require('node:child_process')
const { readdirSync } = require('node:fs')
const { join } = require('node:path')

const filters = process.argv.slice(2)
const files = readdirSync(__dirname, { withFileTypes: true })
  .filter((entry) => entry.isDirectory())
  .flatMap(({ name }) => readdirSync(join(__dirname, name)).map((file) => join(__dirname, name, file)))
  .filter((file) => file.endsWith('.test.js') && (filters.length === 0 || filters.some((part) => file.includes(part))))
if (files.length === 0) throw new Error(`no test file matches ${filters.join(' or ')}`)

const flags = ['--test', '--test-reporter=spec', '--test-concurrency=3']
process.exitCode = spawnSync(process.execPath, [...flags, ...files], { stdio: 'inherit' }).status ?? 1
