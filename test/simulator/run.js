// npm run simulate -- [count] [seed]: runs that many schedules, and tells the story of the first that fails.
//
// fast-check draws the schedules from schedule.js, and judge.js has the rules that the master must keep, with reload,
// heartbeat and recycle on. A failure is shrunk, and printed with the command that replays it. `PACKAGE` names the folder
// of another build to run, and `ONLY` is a pattern for the broken rules that count. Confirm each finding with real
// processes, as test/launcher/two-faults.test.js does.
//
// The workers are models. There are no real requests, no code of an app's, no other plugins, no files that are overwritten
// in place, no death of the master, and no stall between a poll and the decision that follows it.
const fc = require('fast-check')
const { removeReleases } = require('./releases')
const { inWords, schedule } = require('./schedule')
const { simulate } = require('./world')

function wholeNumber(name, text, fallback) {
  if (text === undefined) return fallback
  if (/^\s*\d+\s*$/.test(text)) return Number(text)
  throw new Error(`the ${name} must be a whole number, but is '${text}'`)
}

async function main([count, seed]) {
  const numRuns = wholeNumber('count', count, 1000)
  const settings = { numRuns, seed: wholeNumber('seed', seed, Math.floor(Math.random() * 1e6)) }
  const holds = fc.asyncProperty(schedule, async (drawn) => (await simulate(drawn)).violation === undefined)
  const { failed, counterexample, errorInstance } = await fc.check(holds, settings)
  if (!failed) return console.log(`${numRuns} schedules passed, with seed ${settings.seed}`)
  const { story, violation } = await simulate(counterexample[0])
  if (!violation) throw errorInstance
  console.log(inWords(counterexample[0].settings))
  console.log(story.slice(0, story.findIndex((line) => line.includes('WRONG')) + 1).join('\n'))
  console.log(`To replay: npm run simulate -- ${numRuns} ${settings.seed}`)
  process.exitCode = 1
}

main(process.argv.slice(2)).finally(removeReleases)
