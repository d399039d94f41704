// Runs the test files, or those whose path contains an argument, on the Node that runs this script.
// Files named *.long.test.js run only when an argument matches them, which keeps the rest within five minutes.
const { spawnSync } = require('node:child_process')
const fs = require('node:fs')
const { tmpdir } = require('node:os')
const { join } = require('node:path')

const ROOT = join(__dirname, '..')

const isLong = (file) => file.endsWith('.long.test.js')
const counted = (count, noun) => `${count} ${noun}${count === 1 ? '' : 's'}`

/** From the root, so that an argument never matches the path of the checkout itself. */
function testFiles() {
  return fs
    .readdirSync(__dirname, { withFileTypes: true })
    .filter((entry) => entry.isDirectory())
    .flatMap(({ name }) => fs.readdirSync(join(__dirname, name)).map((file) => `test/${name}/${file}`))
    .filter((file) => file.endsWith('.test.js'))
}

/** Returns the exit code, and the reason of each skipped test. */
function runTests(files) {
  const scratch = fs.mkdtempSync(join(tmpdir(), 'thronged-skipped-'))
  const list = join(scratch, 'reasons')
  const flags = [
    '--test',
    '--test-concurrency=4',
    '--test-reporter=spec',
    '--test-reporter-destination=stdout',
    '--test-reporter=./test/support/skip-reporter.js',
    `--test-reporter-destination=${list}`,
  ]
  try {
    fs.writeFileSync(list, '')
    const { status } = spawnSync(process.execPath, [...flags, ...files], { cwd: ROOT, stdio: 'inherit' })
    return { code: status ?? 1, reasons: fs.readFileSync(list, 'utf8').split('\n').filter(Boolean) }
  } finally {
    fs.rmSync(scratch, { recursive: true })
  }
}

/** As in '5 need root, 1 needs haproxy', with the most frequent first. */
function countByReason(reasons) {
  return [...new Set(reasons)]
    .sort()
    .map((reason) => ({ reason, count: reasons.filter((other) => other === reason).length }))
    .sort((one, other) => other.count - one.count)
    .map(({ reason, count }) => `${count} ${count === 1 ? reason : reason.replace(/^needs /, 'need ')}`)
    .join(', ')
}

/** What was not run, and how to run it. */
function closingLine(reasons, filesLeftOut) {
  const long = filesLeftOut.filter(isLong).length
  const others = filesLeftOut.length - long
  const parts = [
    reasons.length > 0 &&
      `${counted(reasons.length, 'skipped test')} (${countByReason(reasons)}), for which run .ci/run as root in a git clone on Debian`,
    others > 0 && `${counted(others, 'file')} that you did not name, for which run npm test`,
    long > 0 && `${counted(long, 'long file')}, for which run npm test -- long`,
  ].filter(Boolean)
  return parts.length > 0 ? `Not run: ${parts.join('; ')}` : 'Every test was run.'
}

const filters = process.argv.slice(2)
const isWanted = (file) => (filters.length === 0 ? !isLong(file) : filters.some((part) => file.includes(part)))
const files = testFiles()
if (!files.some(isWanted)) throw new Error(`no test file matches ${filters.join(' or ')}`)

const { code, reasons } = runTests(files.filter(isWanted))
console.log(
  closingLine(
    reasons,
    files.filter((file) => !isWanted(file)),
  ),
)
process.exitCode = code
