import type { Duration, Plugin, Self } from '../../contract'
import { withGuards } from '../../kit/guards'
import { optionsOf } from '../../kit/known-options'
import { modulePath } from '../../kit/modules'
import { flag, invalid, listOf, missingUnit, positiveDuration } from '../../kit/readers'
import { listenForBeats, type Watcher } from './master'
import type { HeartbeatSettings } from './protocol'
import { beat } from './worker'

type Active = (self: Self) => unknown

export interface HeartbeatOptions {
  /** Time between a worker's beats. Default: `'1s'`, or less for a short `timeout`. */
  interval?: Duration | undefined
  /**
   * A worker that is silent for this long is killed and replaced. Default: `'30s'`.
   *
   * A stopping worker is watched too. If it is blocked for the last two seconds of its `grace`, the log shows where, and
   * it is killed 100 ms early. A `grace` under 500 ms leaves no time for that.
   */
  timeout?: Duration | undefined
  /** The same, for a worker that is still booting. Default: `'60s'`. */
  bootTimeout?: Duration | undefined
  /**
   * Whether each worker has a thread that can tell where it hung, unless that is outside JavaScript. The thread also
   * tells a breakpoint from a hang: without it, any worker whose inspector is open is spared. Default: `true`.
   */
  stack?: boolean | undefined
  /**
   * Functions, or paths of modules that export one, that each worker calls with `self` on each beat until it stops. One
   * whose last call still runs is skipped.
   */
  actives?: readonly (Active | string)[] | undefined
}

/** @internal For control, which shows stacks, and whose heap snapshot blocks a worker. */
export interface HeartbeatPlugin extends Plugin, Partial<Watcher> {}

/** Replaces a worker whose event loop hangs, and says where it hung. */
export function heartbeat(options?: HeartbeatOptions): Plugin {
  const given = optionsOf('heartbeat', options, ['interval', 'timeout', 'bootTimeout', 'stack', 'actives'])
  const timeout = positiveDuration('heartbeat timeout', given.timeout) ?? 30_000
  const bootTimeout = positiveDuration('heartbeat bootTimeout', given.bootTimeout) ?? 60_000
  const settings: HeartbeatSettings = {
    timeout,
    interval: positiveDuration('heartbeat interval', given.interval) ?? Math.min(1000, timeout / 4, bootTimeout / 4),
    bootTimeout,
    stack: flag('heartbeat stack', given.stack) ?? true,
    actives: listOf('heartbeat actives', given.actives, (name, active) =>
      typeof active === 'function' ? (active as Active) : modulePath(name, active),
    ),
  }
  if (settings.interval >= Math.min(timeout, bootTimeout)) {
    const limits = `timeout (${timeout} ms) and bootTimeout (${bootTimeout} ms)`
    throw invalid('heartbeat interval', `shorter than ${limits}`, settings.interval)
  }
  const plugin: HeartbeatPlugin = {
    name: 'heartbeat',
    master(cluster) {
      for (const warning of missingUnit('heartbeat timeout', given.timeout)) cluster.log.warn(warning)
      Object.assign(plugin, listenForBeats(cluster, settings))
    },
    worker: (self) => beat(self, settings),
  }
  return withGuards({ timeout, bootTimeout }, plugin)
}
