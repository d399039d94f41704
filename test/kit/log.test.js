const assert = require('node:assert/strict')
const { test } = require('node:test')
const { oneLine } = require('../../dist/kit/log')
const { fc, holds } = require('../support/property')

test('no text can break out of a log line', () =>
  holds(fc.string({ unit: 'binary-ascii' }), (text) => assert.match(oneLine(text), /^[ -~]*$/)))
