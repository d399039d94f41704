// What is measured for thronged alone. Each function resolves to the rows of a table.
const { execFile } = require('node:child_process')
const { join } = require('node:path')
const { setTimeout: sleep } = require('node:timers/promises')
const { promisify } = require('node:util')
const { connect } = require('../support/client')
const { CLIENTS, cpuPerRequest } = require('./cpu')
const { APPS, CONTROL, start, end, using, cpuTimeOf } = require('./launchers')
const { spread } = require('./report')
const { interleave, median, ratios, scaled } = require('./rounds')

/** These run code for each request. */
const PER_REQUEST = {
  guard: { guard: {} },
  'metrics, with an adaptor': { metrics: { adaptor: true } },
  'metrics, for Prometheus': { metrics: { port: 0 } },
  recycle: { recycle: { memory: '8GB', requests: 1e12, age: '1d' } },
  'sticky, by address': { sticky: {} },
  'sticky, by header': { sticky: { by: { header: 'x-forwarded-for' } } },
}

const OTHERS = {
  reload: { reload: {} },
  watch: { watch: {} },
  heartbeat: { heartbeat: {} },
  'heartbeat, `stack: false`': { heartbeat: { stack: false } },
  health: { health: { port: 0, host: '127.0.0.1' } },
  messaging: { messaging: {} },
  reap: { reap: {} },
  control: { control: {} },
  identity: { identity: { name: 'bench' } },
}

const BARE = 'Bare `node:cluster`, in place of thronged'

/** Each app is measured at the same age, while the next ones start. */
async function idleMemories(setups) {
  const measured = []
  for (const [name, [launcher, options]] of Object.entries(setups)) {
    const app = await start(launcher, { ...options, workers: 4 })
    measured.push(
      sleep(1500)
        .then(() => [name, app.anonymousMemory()])
        .finally(() => end(app)),
    )
  }
  return Object.fromEntries(await Promise.all(measured))
}

async function plugins() {
  const setupsOf = (kinds) =>
    Object.fromEntries(Object.entries(kinds).map(([name, plugins]) => [name, ['thronged', { plugins }]]))
  const timed = {
    none: ['thronged', {}],
    [BARE]: ['bare', {}],
    'The same again, as the control': [CONTROL, {}],
    ...setupsOf(PER_REQUEST),
  }
  const all = { ...timed, ...setupsOf(OTHERS) }
  const times = { launches: 2, warmUp: 18, rounds: 2, time: 4 }
  const cpu = await cpuPerRequest('Plugins: CPU', timed, CLIENTS.keptAlive, times)
  const memory = await idleMemories(all)
  const cost = (name) => (cpu[name] ? spread(ratios(cpu[name], cpu.none)) : '–')
  const added = (name) => Math.round(memory[name] - memory.none)
  return [
    ['With', 'CPU for a kept-alive request, over no plugin', 'MB added with 4 idle workers'],
    ...Object.keys(all)
      .slice(1)
      .map((name) => [name, cost(name), added(name)]),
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

module.exports = { tables: { plugins }, longTables: { growth, churn } }
