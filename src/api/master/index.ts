// Runs in the master: the `cluster` that the app and its plugins see.
import type { Cluster, WorkerInfo } from '../../contract'
import { stackOf } from '../../kit/log'
import { duration, integer, invalid } from '../../kit/readers'
import type { Child } from '../../launcher/master/child'
import { readCount } from '../../launcher/master/count'
import type { MasterConfig } from '../../launcher/master/options'
import type { MasterStop } from '../../launcher/master/stop'
import type { Supervisor } from '../../launcher/master/supervisor'
import { pluginChannels } from './channels'
import { forkHooks } from './forks'
import { Successors } from './successors'

export function createCluster(config: MasterConfig, supervisor: Supervisor, stop: MasterStop): Cluster {
  const { pool, children, traffic, events } = supervisor
  const { log, grace, signals, plugins } = config
  const successors = new Successors(pool)
  const api: Omit<Cluster, keyof typeof events | 'count'> = {
    log,
    grace,
    signals,
    plugins,
    stop: () => stop.begin('stopping'),
    onStop: (hook) => void stop.hooks.push(hook),
    beforeFork: forkHooks(config, supervisor.forker),
    beforeStop(hook) {
      const earlier = stop.hold
      const report = (error: unknown): void => log.error('a beforeStop hook failed', stackOf(error))
      const hold = async (signal: string): Promise<unknown> => hook(signal)
      stop.hold = (signal) => Promise.all([earlier?.(signal), hold(signal).catch(report)])
    },
    workers: (): WorkerInfo[] => [...children].filter((child) => child.pid).map((child) => child.info),
    owner: (slot) => api.workers().find((worker) => worker.slot === slot && worker.state === 'ready'),
    isServing: traffic.isServing,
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
      return (await successors.replace(worker, { timeout, settle, grace, check, confirm, tag: options.tag })).info
    },
    limitSurge(most) {
      successors.surge = integer('the limit for limitSurge()', most, 0) ?? Infinity
    },
    kill: (worker, reason) => supervisor.find(worker.id)?.kill(reason),
    neverGiveUp() {
      config.respawn.giveUpAfter = Infinity
    },
    share: traffic.share,
    channel: pluginChannels(config, supervisor),
  }
  return Object.defineProperty(Object.assign(events, api), 'count', { get: () => pool.count }) as Cluster
}
