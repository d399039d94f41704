// Runs in the master: its life cycle.
import nodeCluster from 'node:cluster'
import { flushOutput, runHooks } from '../ending'
import { after, now, within } from '../kit/clock'
import { stackOf } from '../kit/log'
import type { Config } from '../options'
import { createCluster } from './api'
import { takeWorkersAlong } from './death'
import { readSettings } from './settings'
import { directSocketsWork } from './sockets'
import { Supervisor } from './supervisor'

/** One Ctrl-C can arrive twice, through `npm start`. A SIGINT this much later is a person insisting. */
const INSIST_AFTER = 1000
/** The `onStop` hooks get what is left of grace, within these bounds. */
const HOOKS_TIME = { least: 1000, most: 5000 }
/** Time to run out of work, and fire `beforeExit`, for a master whose grace is already spent. */
const LAST_MOMENT = 100

export async function runMaster(common: Config): Promise<void> {
  const config = { ...common, ...readSettings(common) }
  const { log, grace, args, execArgv } = config
  if (!directSocketsWork()) config.sockets = 'round-robin'
  const stopHooks: (() => unknown)[] = []
  const beforeStopHooks: ((signal: string) => unknown)[] = []
  const supervisor = new Supervisor(config, end)
  const cluster = createCluster(config, supervisor, {
    stop: () => stop(),
    onStop: (hook) => void stopHooks.push(hook),
    beforeStop: (hook) => void beforeStopHooks.push(hook),
  })
  let prepared: Promise<void> | undefined
  let finished: Promise<void> | undefined
  let stopping = false
  let heldBack = false
  let interruptedAt: number | undefined

  for (const signal of config.signals) process.on(signal, () => onSignal(signal))
  try {
    prepared = prepare()
    await prepared
  } catch (error) {
    process.exitCode = 1
    await stop()
    throw error
  }
  if (finished) return
  supervisor.pool.start(config.lifetime)
  // After the forks, so that signal-exit loads while the workers boot.
  takeWorkersAlong(supervisor, grace)
  supervisor.review()
  // A cluster without workers is over when its master has nothing left to do.
  process.once('beforeExit', () => end())

  async function prepare(): Promise<void> {
    Object.assign(nodeCluster.settings, args && { args }, execArgv && { execArgv })
    for (const plugin of config.plugins) if (!finished) await plugin.master?.(cluster)
    if (!finished) await config.master?.(cluster)
  }

  function onSignal(signal: NodeJS.Signals): void {
    if (signal === 'SIGINT') interruptedAt ??= now()
    if (signal === 'SIGINT' && now() - (interruptedAt as number) > INSIST_AFTER) insist()
    else if (beforeStopHooks.length === 0 || finished) void stop(signal)
    else if (!heldBack || signal === 'SIGINT') {
      heldBack = true
      const hold = async (hook: (signal: string) => unknown): Promise<unknown> => hook(signal)
      const report = (error: unknown): void => log.error('a beforeStop hook failed', stackOf(error))
      void Promise.all(beforeStopHooks.map((hook) => hold(hook).catch(report))).then(() => stop(signal))
    }
  }

  function insist(): void {
    void stop('SIGINT')
    process.exitCode = 1
    for (const child of supervisor.children) child.kill('SIGINT came a second time')
    after(LAST_MOMENT, () => process.exit())
  }

  /** No worker is left. After a clean end, work that the master has of its own goes on. */
  function end(trouble?: string): void {
    if (trouble) {
      log.error(trouble)
      process.exitCode = 1
    }
    void (trouble ? stop() : finish())
  }

  /** Finishes the cluster, and ends the master at grace if it has not run out of work by then. */
  async function stop(signal?: NodeJS.Signals): Promise<void> {
    if (stopping) return finished
    stopping = true
    const deadline = now() + grace
    await finish(signal)
    after(Math.max(deadline - now(), LAST_MOMENT), () => within(LAST_MOMENT, flushOutput()).then(() => process.exit()))
  }

  function finish(signal?: NodeJS.Signals): Promise<void> {
    if (finished) return finished
    const deadline = now() + grace
    log.info(signal ? `stopping on ${signal}` : 'stopping')
    finished = supervisor.stop('stop', signal).then(async (clean) => {
      if (!clean) process.exitCode = 1
      // A master function that a signal has interrupted may yet add hooks.
      if (signal) await within(deadline - now(), Promise.allSettled([prepared]))
      const time = Math.min(Math.max(deadline - now(), HOOKS_TIME.least), HOOKS_TIME.most)
      if (await within(time, runHooks(stopHooks, log))) return
      log.warn(`the master's onStop hooks were not done after ${Math.round(time)} ms`)
    })
    // Workers that the app forked itself get the signal, as under throng.
    for (const worker of Object.values(nodeCluster.workers ?? {})) {
      if (worker && !supervisor.find(worker.id)) worker.process.kill(signal ?? config.stopSignal)
    }
    cluster.emit('stopping')
    return finished
  }
}
