import type { Duration, Plugin } from '../../contract'
import { optionsOf } from '../../kit/known-options'
import { duration, integer, invalid, positiveDuration, signalList } from '../../kit/readers'
import { retireAsReclusterDoes } from './recluster'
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
