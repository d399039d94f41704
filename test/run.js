// Runs the test files, or those whose path contains an argument, on the Node that runs this script.
const { spawnSync } = require('node:child_process')
const { readdirSync } = require('node:fs')
const { join } = require('node:path')

/** These run only when they are named, which keeps the rest within five minutes. */
const LONG = /(install|differential|reload-load)\.test\.js$/

const filters = process.argv.slice(2)
const isWanted = (file) => (filters.length === 0 ? !LONG.test(file) : filters.some((part) => file.includes(part)))
const files = readdirSync(__dirname, { withFileTypes: true })
  .filter((entry) => entry.isDirectory())
  .flatMap(({ name }) => readdirSync(join(__dirname, name)).map((file) => join(__dirname, name, file)))
  .filter((file) => file.endsWith('.test.js') && isWanted(file))
if (files.length === 0) throw new Error(`no test file matches ${filters.join(' or ')}`)

const flags = ['--test', '--test-reporter=spec', '--test-concurrency=4']
process.exitCode = spawnSync(process.execPath, [...flags, ...files], { stdio: 'inherit' }).status ?? 1
