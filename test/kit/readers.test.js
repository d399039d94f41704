const assert = require('node:assert/strict')
const { test } = require('node:test')
const { bytes, duration, integer } = require('../../dist/kit/readers')
const { fc, holds } = require('../support/property')

test('a number means the same as text, with any white space around it', () => {
  const space = fc.constantFrom('', ' ', '\t', '\r', '\r\n', '\u00a0', '\ufeff')
  return holds(fc.nat(), space, space, (number, before, after) => {
    assert.equal(integer('n', before + number + after, 0), number)
    assert.equal(duration('d', before + number + after), number)
    assert.equal(duration('d', `${before}${number} S${after}`), number * 1000)
  })
})

test('sizes read as people write them', () => {
  for (const typed of [471_859_200, '471859200', '450MB', ' 450 mb\r', '450M', '450Mi', '450MiB']) {
    assert.equal(bytes('size', typed), 450 * 2 ** 20)
  }
  assert.equal(bytes('size', '1.5GB'), 1.5 * 2 ** 30)
})
