// Interleaved rounds, and their statistics.
const { execFile } = require('node:child_process')
const { promisify } = require('node:util')
const { onCore, start, end } = require('./launchers')

/** `ROUNDS=2` doubles every number of rounds. Below 1 it shortens them too, which only shows that the benchmark runs. */
const SCALE = Number(process.env.ROUNDS ?? 1)
const scaled = (rounds) => Math.max(1, Math.round(rounds * SCALE))
const seconds = (time) => Math.min(time, scaled(time))

function quantile(values, share) {
  const sorted = values.toSorted((a, b) => a - b)
  const at = (sorted.length - 1) * share
  return sorted[Math.floor(at)] + (sorted[Math.ceil(at)] - sorted[Math.floor(at)]) * (at % 1)
}

const median = (values) => quantile(values, 0.5)

/** Each round's own ratio, so that a slow spell of the machine cancels out. */
const ratios = (ours, theirs) => ours.map((value, round) => value / theirs[round])

const rotated = (names, by) => names.map((_, turn) => names[(by + turn) % names.length])

/** Measures each name once a round, starting one further along each time. Resolves to the values by name. */
async function interleave(title, names, rounds, measure) {
  const values = Object.fromEntries(names.map((name) => [name, []]))
  process.stderr.write(`${title} `)
  for (let round = 0; round < rounds; round++) {
    for (const name of rotated(names, round)) values[name].push(await measure(name))
    process.stderr.write('.')
  }
  process.stderr.write('\n')
  return values
}

/** Resolves to how many requests were answered, and their rate. With `fresh`, each has a connection of its own. */
async function wrk(port, { fresh, time, threads, core }) {
  const flags = [`-t${threads}`, '-c64', `-d${time}s`, '--timeout=10s', ...(fresh ? ['-H', 'Connection: close'] : [])]
  const [command, ...args] = onCore(core, ['wrk', ...flags, `http://127.0.0.1:${port}/`])
  const { stdout } = await promisify(execFile)(command, args)
  if (/Non-2xx|Socket errors/.test(stdout)) process.stderr.write(`\nwrk saw errors on port ${port}:\n${stdout}`)
  return { requests: Number(stdout.match(/(\d+) requests in/)[1]), rate: Number(stdout.match(/Requests\/sec:(.*)/)[1]) }
}

/** New connections a second. A rate needs the whole machine, so the launchers take turns. */
async function connectionRates(title, names, { warmUp, rounds }) {
  // With one thread, wrk itself is the limit: it uses a whole core while the workers wait.
  const rate = async ({ port }, time) => (await wrk(port, { fresh: true, time, threads: 2 })).rate
  const apps = {}
  for (const name of names) {
    apps[name] = await start(name)
    await rate(apps[name], seconds(warmUp))
  }
  const values = await interleave(title, names, scaled(rounds), (name) => rate(apps[name], 1))
  for (const name of names) await end(apps[name])
  return values
}

module.exports = { scaled, seconds, quantile, median, ratios, rotated, interleave, wrk, connectionRates }
