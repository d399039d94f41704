import type { Server } from 'node:net'
import type { Duration, Plugin, Self } from '../../contract'
import { after } from '../../kit/clock'
import { optionsOf } from '../../kit/known-options'
import { duration, integer, invalid, positiveDuration, signalList } from '../../kit/readers'
import { Reloader } from './reloader'

export interface ReloadOptions {
  /** Signals that start a reload. Default: `['SIGUSR2']`. */
  signals?: readonly string[] | undefined
  /** How many slots are replaced at a time, or `Infinity` for all. Default: `1`. */
  batch?: number | string | undefined
  /** Time for which a successor must stay up before the old worker is retired. Default: `'500ms'`. */
  settle?: Duration | undefined
  /** Time for a successor to get ready. Default: `'60s'`. */
  timeout?: Duration | undefined
}

export interface ReloadPlugin extends Plugin {
  /** Reloads, from the master. Resolves when the new workers serve, and rejects if the reload is abandoned. */
  now(): Promise<void>
}

/** Starts new code with no lost request, on SIGUSR2 or `.now()`. */
export function reload(options?: ReloadOptions): ReloadPlugin {
  const given = optionsOf('reload', options, ['signals', 'batch', 'settle', 'timeout'])
  const settings = {
    signals: signalList('reload signals', given.signals) ?? ['SIGUSR2'],
    batch: integer('reload batch', given.batch, 1) ?? 1,
    settle: duration('reload settle', given.settle) ?? 500,
    timeout: positiveDuration('reload timeout', given.timeout) ?? 60_000,
  }
  let reloader: Reloader | undefined
  return {
    name: 'reload',
    master(cluster) {
      if (settings.signals.some((signal) => cluster.signals.includes(signal))) {
        throw invalid('reload signals', `other than the stop signals (${cluster.signals.join(', ')})`, settings.signals)
      }
      reloader = new Reloader(cluster, settings)
      for (const signal of settings.signals) process.on(signal, () => reloader?.request())
    },
    worker(self) {
      // Sent to the whole process group, the signal would otherwise kill this worker.
      for (const signal of settings.signals) process.on(signal, () => {})
      retireAsReclusterDoes(self)
    },
    async now() {
      if (!reloader) throw new Error('thronged: reload.now() works in the master, once throng() has started the plugin')
      return reloader.now()
    },
  }
}

/**
 * A server file written for recluster cleans up on a `disconnect` message or its server's `close` event, and has no way
 * to say when it is done. So it may run out of work, until half of grace has passed.
 */
function retireAsReclusterDoes(self: Self): void {
  const servers = new Set<Server>()
  self.onServer((server) => servers.add(server.once('close', () => servers.delete(server))))
  let cleansUp = false
  let overdue: Promise<void> | undefined
  self.signal.addEventListener('abort', () => {
    if (self.signal.reason.cause !== 'retire') return
    // Beyond Node's own listener for messages, and this function's for `close`.
    cleansUp = process.listenerCount('message') > 1 || [...servers].some((server) => server.listenerCount('close') > 1)
    overdue = new Promise((resolve) => after(self.grace / 2, resolve))
    process.emit('message', { cmd: 'disconnect' }, undefined)
  })
  self.onStop(async () => {
    if (!cleansUp) return
    process.channel?.unref()
    await Promise.race([overdue, new Promise((resolve) => process.once('beforeExit', resolve))])
    // The next hook may wait for the master.
    process.channel?.ref()
  })
}
