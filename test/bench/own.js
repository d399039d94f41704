// What is measured for thronged alone. Each function resolves to the rows of a table.
const { execFile } = require('node:child_process')
const { join } = require('node:path')
const { setTimeout: sleep } = require('node:timers/promises')
const { promisify } = require('node:util')
const { connect } = require('../support/client')
const { APPS, using, cpuTimeOf } = require('./launchers')
const peers = require('./peers')
const { judged, spread } = require('./report')
const { interleave, median, ratios, scaled, throughput } = require('./rounds')

const PLUGINS = {
  none: {},
  'none again (the noise)': {},
  reload: { reload: {} },
  watch: { watch: {} },
  heartbeat: { heartbeat: {} },
  'heartbeat, `stack: false`': { heartbeat: { stack: false } },
  recycle: { recycle: { memory: '8GB', requests: 1e12, age: '1d' } },
  health: { health: { port: 0, host: '127.0.0.1' } },
  'metrics, adaptor': { metrics: { adaptor: true } },
  'metrics, Prometheus': { metrics: { port: 0 } },
  guard: { guard: {} },
  messaging: { messaging: {} },
  'sticky, by address': { sticky: {} },
  'sticky, by header': { sticky: { by: { header: 'x-forwarded-for' } } },
  reap: { reap: {} },
  control: { control: {} },
  identity: { identity: { name: 'bench' } },
}

async function plugins() {
  const names = Object.keys(PLUGINS).filter((name) => name === 'none' || name.includes(process.env.PLUGIN ?? ''))
  const setups = Object.fromEntries(names.map((name) => [name, ['thronged', { plugins: PLUGINS[name] }]]))
  const rates = await throughput('Plugins: requests', setups, { launches: 3 })
  const memory = await interleave('Plugins: memory', names, scaled(3), (name) =>
    using('thronged', { workers: 4, plugins: PLUGINS[name] }, (app) => sleep(1500).then(() => app.anonymousMemory())),
  )
  const added = (name) => (median(memory[name]) - median(memory.none)).toFixed(1).replace('-0.0', '0.0')
  return [
    ['Plugin', 'Kept-alive requests a second, over none', 'MB added, master and 4 idle workers'],
    ...names.slice(1).map((name) => [name, spread(ratios(rates[name], rates.none)), added(name)]),
  ]
}

/** Two targets lie closer to 1 than the larger tables can tell apart, so four setups get many more launches here. */
async function margins() {
  const setups = {
    bare: ['bare'],
    core: ['thronged'],
    again: ['thronged'],
    guard: ['thronged', { plugins: PLUGINS.guard }],
  }
  const rates = await throughput('Narrow margins', setups, { launches: 16 })
  const row = (title, ours, theirs, least) => [title, ...judged(ratios(rates[ours], rates[theirs]), least)]
  return [
    ['Kept-alive requests a second', 'Ratio', 'Target', 'Result'],
    row('thronged over itself (the noise)', 'again', 'core'),
    row('thronged over bare', 'core', 'bare', peers.requests.atLeast.bare),
    row('thronged with guard, over thronged', 'guard', 'core', 0.93),
  ]
}

async function timeToStop(app) {
  const began = performance.now()
  app.master.kill('SIGTERM')
  await app.exited
  return performance.now() - began
}

async function growth() {
  const byWorkers = await interleave('4 and 40 workers', [4, 40], scaled(5), (workers) =>
    using('thronged', { workers }, async (app) => {
      const measured = { start: app.startTime, cpu: cpuTimeOf(app.master.pid), memory: app.anonymousMemory() }
      return { ...measured, stop: await timeToStop(app) }
    }),
  )
  const byConnections = await interleave('500 and 5,000 connections', [500, 5000], scaled(5), (count) =>
    using('thronged', {}, async (app) => {
      for (let opened = 0; opened < count; opened++) {
        const socket = await connect(app.port)
        await new Promise((answered) => socket.once('data', answered).write('GET / HTTP/1.1\r\nHost: a\r\n\r\n'))
      }
      return { stop: await timeToStop(app) }
    }),
  )
  const row = (title, results, key) => {
    const [small, large] = Object.values(results).map((rounds) => rounds.map((round) => round[key]))
    return [title, spread(small), spread(large), (median(large) / median(small)).toFixed(1)]
  }
  return [
    ['Figure', 'Small', 'Ten times the work', 'Factor'],
    row('4 and 40 workers: start, ms', byWorkers, 'start'),
    row("4 and 40 workers: the master's CPU time to start, ms", byWorkers, 'cpu'),
    row('4 and 40 workers: anonymous memory, MB', byWorkers, 'memory'),
    row('4 and 40 workers: stop, ms', byWorkers, 'stop'),
    row('500 and 5,000 idle connections: stop, ms', byConnections, 'stop'),
  ]
}

async function churn() {
  process.stderr.write('500 reforks and 200 reloads\n')
  const { stdout } = await promisify(execFile)(process.execPath, ['--expose-gc', join(APPS, 'churn.js')], { env: {} })
  return [
    ['After', "The master's heap, KB", 'Listeners', 'Descriptors'],
    ...stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ]
}

module.exports = { margins, plugins, growth, churn }
