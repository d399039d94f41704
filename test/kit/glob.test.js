const assert = require('node:assert/strict')
const { test } = require('node:test')
const { globMatcher } = require('../../dist/kit/glob')
const { fc, holds } = require('../support/property')

const WILDCARDS = { '**/': '(.*/)?', '**': '.*', '*': '[^/]*', '?': '[^/]' }

/** What a glob means. This backtracks, so it is fit for short paths alone. */
function regExpOf(glob) {
  const bare = glob.replace(/^\.\/|\/(\*\*)?$/g, '')
  const body = bare.replace(/\*\*\/?|[*?.+^$(){}|[\]\\]/g, (token) => WILDCARDS[token] ?? `\\${token}`)
  return new RegExp(`(^|/)${body}(/|$)`, 's')
}

const textOf = (units, maxLength) => fc.string({ unit: fc.constantFrom(...units), maxLength })

test('a glob matches the paths that its RegExp does', async () => {
  const plain = ['a', 'a', 'b', '/', '/', '.', '\n', '[', '\\', '😀']
  const paths = fc.array(textOf(plain, 8), { minLength: 40, maxLength: 40 })
  const verdicts = new Set()
  await holds(textOf([...plain, '*', '*', '**', '**/', '/**', '?', './'], 5), paths, (glob, paths) => {
    const [matches, oracle] = [globMatcher(glob), regExpOf(glob)]
    for (const path of paths) {
      assert.equal(matches(path), oracle.test(path), JSON.stringify({ glob, path }))
      verdicts.add(matches(path))
    }
  })
  assert.equal(verdicts.size, 2)
})

test('a path on which the RegExp would backtrack for hours gets its answer', () => {
  for (const [glob, path, ending] of [
    ['**/test/**/*.js', '/test'.repeat(30_000), '/a.js'],
    ['*a*a*a*a*b', 'a'.repeat(150_000), 'b'],
  ])
    assert.deepEqual([path, path + ending].map(globMatcher(glob)), [false, true])
})
