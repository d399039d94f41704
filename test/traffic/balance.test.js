const assert = require('node:assert/strict')
const { test } = require('node:test')
const { excess, offers } = require('../../dist/traffic/master/balance')
const { fc, holds } = require('../support/property')

test('shedding leaves nobody below the mean, and nobody far above it', () =>
  holds(fc.array(fc.nat(500), { minLength: 1, maxLength: 16 }), (counts) => {
    const mean = counts.reduce((sum, count) => sum + count) / counts.length
    for (const [index, shed] of excess(counts).entries()) {
      if (shed > 0) assert.equal(counts[index] - shed, Math.ceil(mean))
      else assert.ok(counts[index] <= Math.max(mean + 2, mean * 1.1))
    }
  }))

test('whoever holds the fewest lasting connections offers none, and whoever is far above the mean does', () =>
  holds(fc.array(fc.nat(500), { minLength: 1, maxLength: 16 }), (counts) => {
    const mean = counts.reduce((sum, count) => sum + count) / counts.length
    for (const [index, offered] of offers(counts).entries()) {
      if (counts[index] <= mean) assert.equal(offered, 0)
      if (counts[index] > mean * 1.05) assert.ok(offered > 0)
    }
  }))
