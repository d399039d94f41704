// Interleaved rounds, and their statistics.
const { execFile } = require('node:child_process')
const { promisify } = require('node:util')
const { start, end } = require('./launchers')

/** Rounds that are not counted. V8 still compiles Node's request path again in the third, under any launcher. */
const WARM_UP = 4

/** `ROUNDS=2` doubles every number of rounds. */
const scaled = (rounds) => Math.max(1, Math.round(rounds * Number(process.env.ROUNDS ?? 1)))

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

/** With one thread, wrk itself is the limit for new connections: it uses a whole core while the workers wait. */
async function wrk(port, fresh) {
  const flags = ['-t2', '-c64', '-d1s', ...(fresh ? ['-H', 'Connection: close'] : []), `http://127.0.0.1:${port}/`]
  const { stdout } = await promisify(execFile)('wrk', flags)
  if (/Non-2xx|Socket errors/.test(stdout)) process.stderr.write(`\nwrk saw errors on port ${port}:\n${stdout}`)
  return Number(stdout.match(/Requests\/sec:\s+([\d.]+)/)[1])
}

/**
 * Requests a second for each of `setups` (name to arguments of `start`). Every setup is started anew for each of
 * `launches`, since two runs of one program differ too, and is warmed up before its five rounds.
 */
async function throughput(title, setups, { launches, fresh = false }) {
  const names = Object.keys(setups)
  const values = Object.fromEntries(names.map((name) => [name, []]))
  for (let launch = 1; launch <= scaled(launches); launch++) {
    // The order of starting and warming up can favour one by a few percent, so it rotates too.
    const order = rotated(names, Math.ceil(((launch - 1) * names.length) / scaled(launches)))
    const apps = {}
    for (const name of order) apps[name] = await start(...setups[name])
    for (let round = 0; round < WARM_UP; round++) for (const name of order) await wrk(apps[name].port, fresh)
    const rounds = await interleave(`${title} ${launch}/${scaled(launches)}`, names, 5, (name) =>
      wrk(apps[name].port, fresh),
    )
    for (const name of names) {
      values[name].push(...rounds[name])
      await end(apps[name])
    }
  }
  return values
}

module.exports = { scaled, quantile, median, ratios, interleave, throughput }
