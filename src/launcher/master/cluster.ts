// Runs in the master: the `cluster` that the app and its plugins see.
import type { Cluster, WorkerInfo } from '../../contract'
import { now } from '../../kit/clock'
import { duration, integer, invalid, text } from '../../kit/readers'
import type { Child } from './child'
import { readCount } from './count'
import { servedIn } from './pool'
import { isServing } from './served'
import type { MasterStop } from './stop'
import type { Supervisor } from './supervisor'

export function createCluster(supervisor: Supervisor, stop: MasterStop): Cluster {
  const { config, pool, children, traffic, events } = supervisor
  const { log, grace, signals, plugins } = config
  const api: Omit<Cluster, keyof typeof events | 'count'> = {
    log,
    grace,
    signals,
    plugins,
    stop: () => stop.begin('stopping'),
    onStop: (hook) => void stop.hooks.push(hook),
    beforeFork: (hook) => void supervisor.forker.hooks.push(hook),
    beforeStop: (hook) => void stop.beforeStopHooks.push(hook),
    workers: (): WorkerInfo[] => [...children].flatMap((child) => infoOf(child) ?? []),
    slots: () =>
      pool.slots.map((slot) => ({
        slot: slot.index,
        worker: infoOf(slot.worker),
        successor: infoOf(slot.successor?.member),
        nextTry: slot.nextTry === undefined ? undefined : Math.round(Date.now() + slot.nextTry - now()),
        ports: servedIn(slot)?.sockets,
      })),
    owner: (slot) => api.workers().find((worker) => worker.slot === slot && worker.state === 'ready'),
    isServing: () =>
      isServing(
        pool.slots.map(servedIn),
        [...children].filter(({ isLeaving }) => !isLeaving).map(({ readiness }) => readiness.shown),
      ),
    scale(value) {
      const count = readCount('the count for scale()', value)
      if (count === undefined) throw invalid('the count for scale()', 'given', value)
      pool.scale(count)
    },
    async replace(worker, options = {}) {
      if (typeof worker?.slot !== 'number') throw invalid('the worker to replace', 'one of cluster.workers()', worker)
      const timeout = duration('timeout', options.timeout) ?? 60_000
      const settle = duration('settle', options.settle) ?? 0
      const grace = duration('grace', options.grace)
      const [check, confirm] = [options.check, options.confirm].map(
        (step) => step && (async (child: Child) => step(child.info)),
      )
      const reason = text('reason', options.reason)
      const enoughPorts = integer('enoughPorts', options.enoughPorts, 0)
      const conditions = { timeout, settle, grace, check, confirm, enoughPorts, tag: options.tag, reason }
      return (await pool.replace(worker, conditions)).info
    },
    limitSurge(most) {
      pool.surge = integer('the limit for limitSurge()', most, 0) ?? Infinity
    },
    kill: (worker, reason) => supervisor.find(worker.id)?.kill(reason),
    neverGiveUp() {
      config.respawn.giveUpAfter = Infinity
    },
    share: traffic.share,
    channel: (name) => ({
      send: async (worker, body, handle) =>
        supervisor.find(worker.id)?.send({ type: 'plugin', name, body }, handle) ?? false,
      on: (listener) => void supervisor.pluginMessages.on(`:${name}`, listener),
    }),
  }
  return Object.defineProperty(Object.assign(events, api), 'count', { get: () => pool.count }) as Cluster
}

/** A fork that has failed is no worker. */
function infoOf(child: Child | undefined): WorkerInfo | undefined {
  return child?.pid ? child.info : undefined
}
