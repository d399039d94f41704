// npm run chaos [-- seconds [seed]]
const [seconds = '60', seed = String(require('node:crypto').randomInt(2 ** 31))] = process.argv.slice(2)
if (!/^\d+ \d+$/.test(`${seconds} ${seed}`) || seconds < 1 || seconds > 1800) {
  throw new Error('usage: npm run chaos -- [seconds, from 1 to 1800] [seed, a whole number]')
}

console.log(`seed ${seed}; to repeat: npm run chaos -- ${seconds} ${seed}`)
Object.assign(process.env, { CHAOS_SECONDS: seconds, SEED: seed })
require('./chaos.test')
