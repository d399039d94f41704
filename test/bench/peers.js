// What is measured for every launcher. Each function resolves to the rounds' values, by launcher.
const { once } = require('node:events')
const { Agent } = require('node:http')
const { setTimeout: sleep } = require('node:timers/promises')
const { WebSocket } = require('ws')
const { request } = require('../support/client')
const { load } = require('../support/load')
const { cheapInMixedLoad, lastOfBurst } = require('./blocking')
const { CLIENTS, cpuPerRequest } = require('./cpu')
const { LAUNCHERS, CONTROL, using, statusOf } = require('./launchers')
const { connectionRates, interleave, scaled } = require('./rounds')

const SUPERVISORS = LAUNCHERS.filter((name) => name !== 'bare')
/** Watt's workers are threads, which cannot be killed from outside. */
const FORKERS = SUPERVISORS.filter((name) => name !== 'Watt')
const RELOADERS = SUPERVISORS.filter((name) => name !== 'throng')
/** Each launcher more that shares the core lengthens the warm-up, so CPU time is measured for these alone. */
const CORE_SHARERS = ['thronged', 'throng', 'bare', CONTROL]
const NO_TEST = { after() {} }

const cpu = (options, client, times) => (title) =>
  cpuPerRequest(title, Object.fromEntries(CORE_SHARERS.map((name) => [name, [name, options]])), client, times)

/** `chosen` picks the launchers that were asked for from a list. */
const each = (names, rounds, options, measure) => (title, chosen) =>
  interleave(title, chosen(names), scaled(rounds), (name) => using(name, options, measure))

async function recovery(app) {
  await sleep(300)
  const began = performance.now()
  process.kill(app.pids[0], 'SIGKILL')
  await app.listened(3)
  return performance.now() - began
}

/** Opens 64 connections one by one, and uses them in turn for two seconds. */
const busiest = (crashes) => async (app) => {
  const agents = Array.from({ length: 64 }, () => new Agent({ keepAlive: true, maxSockets: 1 }))
  const useAll = async () => {
    const shares = {}
    for (const end = performance.now() + 2000; performance.now() < end; ) {
      for (const pid of app.pids) shares[pid] = 0
      for (const agent of agents)
        await request({ port: app.port, agent }).then(
          ({ json }) => shares[json.pid]++,
          () => {},
        )
    }
    return Math.max(...Object.values(shares)) / 16
  }
  const first = await useAll()
  if (!crashes) return first
  process.kill(app.pids[0], 'SIGKILL')
  // The clients reconnect at once, as real ones do, before the replacement is up.
  await Promise.all([useAll(), app.listened(5)])
  return useAll()
}

/** Opens 200 WebSockets 5 ms apart. Each is told the pid of its worker. */
async function busiestInWebSockets(app) {
  await sleep(300)
  const sockets = []
  const greetings = []
  for (let opened = 0; opened < 200; opened++) {
    sockets.push(new WebSocket(`ws://127.0.0.1:${app.port}`))
    greetings.push(once(sockets.at(-1), 'message'))
    await sleep(5)
  }
  const pids = (await Promise.all(greetings)).map(String)
  for (const socket of sockets) socket.terminate()
  return Math.max(...pids.map((pid) => pids.filter((other) => other === pid).length)) / 50
}

const posts = (app, options) => load(NO_TEST, app.port, { keptAlive: 32, fresh: 0, slow: 0, ...options })

async function lostInReloads(app) {
  const clients = posts(app)
  for (let reload = 1; reload <= 4; reload++) {
    await clients.more(500)
    await app.reload()
    await app.listened(2 + 2 * reload)
    await sleep(1200)
  }
  return (await clients.stop()).length
}

async function lostInStop(app) {
  const clients = posts(app, { untilRefused: true })
  await clients.more(2000)
  app.master.kill('SIGTERM')
  await Promise.race([clients.done, sleep(10_000, undefined, { ref: false })])
  return (await clients.stop()).length
}

async function lostInCrash(app) {
  process.kill(app.pids[0], 'SIGKILL')
  // Time for the kernel to close the dead worker's descriptors, and far less than any replacement needs.
  await sleep(10)
  const attempts = Array.from({ length: 100 }, () => request({ port: app.port, signal: AbortSignal.timeout(5000) }))
  return (await Promise.allSettled(attempts)).filter(({ status }) => status === 'rejected').length
}

async function lostToError(app) {
  const attempts = Array.from({ length: 20 }, () => request({ port: app.port, signal: AbortSignal.timeout(10_000) }))
  return (await Promise.allSettled(attempts)).filter(({ value }) => value?.status !== 200).length
}

const idleMemory = (app) => sleep(1000).then(() => app.anonymousMemory())

async function wakeUps(app) {
  // V8 tidies its heap once, some seconds after the start.
  await sleep(12_000)
  const before = statusOf(app.master.pid, 'voluntary_ctxt_switches')
  await sleep(10_000)
  return statusOf(app.master.pid, 'voluntary_ctxt_switches') - before
}

async function idle() {
  const counts = await Promise.all(LAUNCHERS.map((name) => using(name, {}, wakeUps)))
  return Object.fromEntries(LAUNCHERS.map((name, index) => [name, [counts[index]]]))
}

/** The rows of the manual's tables. A `target` bounds thronged's figure, or its ratio to the launcher in `over`. */
const rows = {
  reloads: {
    title: 'Requests lost in 4 reloads',
    measure: each(RELOADERS, 1, { plugins: { reload: {} } }, lostInReloads),
  },
  stops: { title: 'Requests lost in a stop', measure: each(LAUNCHERS, 2, {}, lostInStop) },
  crashes: {
    title: 'Clients refused, of 100, when the only worker crashes',
    measure: each(FORKERS, 2, { workers: 1 }, lostInCrash),
  },
  errors: {
    title: 'Requests lost, of 20, to an uncaught error',
    measure: each(LAUNCHERS, 1, { workers: 1, app: 'throwing', plugins: { guard: {} } }, lostToError),
  },
  burst: {
    title: 'The last of 4 simultaneous requests that block for 100 ms, on 4 workers, ms',
    target: { over: 'throng', most: 1.15 },
    measure: each(LAUNCHERS, 1, { workers: 4, app: 'blocking' }, lastOfBurst),
  },
  mixed: {
    title: 'p99 of cheap requests while one in ten blocks for 50 ms, ms',
    target: { over: 'throng', most: 0.25 },
    measure: each(LAUNCHERS, 1, { workers: 4, app: 'blocking' }, cheapInMixedLoad),
  },
  streams: {
    title: 'CPU for a request of light traffic beside 8,000 event streams, µs',
    target: { over: 'throng', most: 1.3 },
    measure: cpu({ app: 'streaming' }, CLIENTS.besideStreams, { launches: 1, warmUp: 8, rounds: 3, time: 4 }),
  },
  connections: {
    title: 'CPU for a new connection, µs',
    target: { over: 'throng', most: 0.6 },
    measure: cpu({ app: 'hello' }, CLIENTS.fresh, { launches: 2, warmUp: 8, rounds: 2, time: 2 }),
  },
  rate: {
    title: 'New connections a second',
    target: { over: 'throng', least: 1.5 },
    measure: (title, chosen) => connectionRates(title, chosen(LAUNCHERS), { warmUp: 2, rounds: 4 }),
  },
  requests: {
    title: 'CPU for a kept-alive request, µs',
    target: { over: 'bare', most: 1.05 },
    measure: cpu({ app: 'hello' }, CLIENTS.keptAlive, { launches: 4, warmUp: 10, rounds: 2, time: 3 }),
  },
  balance: {
    title: 'Busiest of 4 workers over the mean: kept-alive clients',
    target: { most: 1.15 },
    measure: each(LAUNCHERS, 2, { workers: 4 }, busiest(false)),
  },
  websockets: {
    title: 'Busiest of 4 workers over the mean: WebSockets',
    target: { most: 1.15 },
    measure: each(LAUNCHERS, 2, { workers: 4, app: 'ws' }, busiestInWebSockets),
  },
  start: {
    title: 'Start until 2 workers listen, ms',
    target: { over: 'throng', most: 1 },
    measure: each(LAUNCHERS, 9, {}, (app) => app.startTime),
  },
  recovery: {
    title: 'Crash until the replacement listens, ms',
    target: { over: 'throng', most: 1 },
    measure: each(FORKERS, 9, {}, recovery),
  },
  memory: {
    title: 'Memory with 4 idle workers, MB',
    target: { over: 'throng', most: 0.8 },
    measure: each(LAUNCHERS, 1, { workers: 4 }, idleMemory),
  },
}

/** These run only when they are asked for. */
const longRows = {
  // Bare workers split the connections by chance, which moves their cost. One worker has no such noise.
  'one-worker': {
    title: 'CPU for a kept-alive request to a single worker, µs',
    target: { over: 'bare', most: 1.05 },
    measure: cpu({ workers: 1 }, CLIENTS.keptAlive, { launches: 4, warmUp: 8, rounds: 2, time: 3 }),
  },
  'express-requests': {
    title: 'CPU for a kept-alive request to an Express app, µs',
    measure: cpu({ app: 'express' }, CLIENTS.keptAlive, { launches: 2, warmUp: 10, rounds: 2, time: 10 }),
  },
  'express-connections': {
    title: 'CPU for a new connection to an Express app, µs',
    measure: cpu({ app: 'express' }, CLIENTS.fresh, { launches: 2, warmUp: 10, rounds: 2, time: 10 }),
  },
  rebalance: {
    title: 'Busiest of 4 workers over the mean, after a crash',
    measure: each(FORKERS, 3, { workers: 4 }, busiest(true)),
  },
  rejections: {
    title: 'Requests lost, of 20, to an unhandled rejection',
    measure: each(LAUNCHERS, 1, { workers: 1, app: 'rejecting', plugins: { guard: {} } }, lostToError),
  },
  idle: { title: 'Wake-ups of an idle master in 10 s', measure: idle },
}

module.exports = { rows, longRows }
