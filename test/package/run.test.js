// What `npm test` runs, and the line with which it ends. Each test runs a copy of test/run.js on a few small files.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { ROOT, folder, run } = require('../support/launch')
const { needs } = require('../support/needs')

const testFile = (code) => `const { describe, test } = require('node:test')
  const { needs } = require(${JSON.stringify(require.resolve('../support/needs'))})
  ${code}`

const FILES = {
  'test/a/plain.test.js': testFile("test('the plain test', { skip: needs() }, () => {})"),
  'test/a/slow.long.test.js': testFile("test('the long test', () => {})"),
  'test/b/needy.test.js': testFile(`test('one', { skip: needs('haproxy', 'ss') }, () => {})
    describe('a group', () => test('two', { skip: needs('ss') }, () => {}))
    test('a parent', (t) => t.test('three', { skip: needs('ss') }, () => {}))`),
}

/** With no program on the PATH, in a checkout whose own path has a space and the word 'long'. */
async function npmTest(t, args, files = FILES) {
  const all = { ...files }
  for (const name of ['test/run.js', 'test/support/skip-reporter.js']) all[name] = fs.readFileSync(join(ROOT, name))
  const dir = folder(t, Object.fromEntries(Object.entries(all).map(([name, text]) => [`a long way/${name}`, text])))
  const app = run(t, [process.execPath, 'a long way/test/run.js', ...args], { dir, env: { PATH: dir } })
  const code = await app.exitCode
  const ran = ['plain', 'long'].filter((name) => app.matching(`the ${name} test`).length > 0)
  return { code, ran, last: app.lines.at(-1) }
}

test('the last line counts the skipped tests by what they need, and the long files', async (t) => {
  assert.deepEqual(await npmTest(t, []), {
    code: 0,
    ran: ['plain'],
    last:
      'Not run: 3 skipped tests (2 need ss, 1 needs haproxy), for which run .ci/run as root in a git clone on Debian; ' +
      '1 long file, for which run npm test -- long',
  })
})

test("'long' runs the long files alone", async (t) => {
  assert.deepEqual(await npmTest(t, ['long']), {
    code: 0,
    ran: ['long'],
    last: 'Not run: 2 files that you did not name, for which run npm test',
  })
})

test('where nothing is left out, the last line says so', async (t) => {
  const { 'test/b/needy.test.js': _, ...files } = FILES
  assert.deepEqual(await npmTest(t, ['.test.js'], files), {
    code: 0,
    ran: ['plain', 'long'],
    last: 'Every test was run.',
  })
})

test('a failure sets the exit code, and the line still comes last', async (t) => {
  const files = { ...FILES, 'test/b/needy.test.js': testFile("test('fails', () => { throw new Error('a bug') })") }
  const { code, last } = await npmTest(t, [], files)
  assert.deepEqual([code, last], [1, 'Not run: 1 long file, for which run npm test -- long'])
})

test('a mistyped need is an error, also behind one that is missing', () => {
  assert.throws(() => needs('wine', 'haprocsy'), /needs\(\) does not know 'haprocsy'/)
})
