const fc = require('fast-check')

/** Checks a property with a fixed seed, or with SEED from the environment. */
function holds(...propertyArguments) {
  const settings = { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 300) }
  const check = propertyArguments.pop()
  return fc.assert(
    fc.asyncProperty(...propertyArguments, async (...values) => void (await check(...values))),
    settings,
  )
}

module.exports = { fc, holds }
