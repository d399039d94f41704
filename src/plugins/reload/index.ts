import type { Duration, Plugin, Self } from '../../contract'
import { requireEnvFile } from '../../kit/env-files'
import { optionsOf } from '../../kit/known-options'
import { duration, integer, invalid, listOf, positiveDuration, reader, signalList, text } from '../../kit/readers'
import { interceptSignal } from '../../node/signals'
import type { Check } from './check'
import { answerChecks } from './check'
import { confirmHandover } from './handover'
import { retireAsReclusterDoes } from './recluster'
import type { ReloadSettings } from './reloader'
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
  /** A path that a successor must answer with 2xx, or a function that must not throw or return false, before it takes traffic. */
  check?: string | ((self: Self) => unknown) | undefined
  /** Files of environment variables to read for each reload, besides those of Node's `--env-file`. */
  env?: string | readonly string[] | undefined
  /** The most processes beyond one for each slot, retired workers included. Default: `batch`. */
  surge?: number | string | undefined
  /** Time for a retired worker to finish. Default: the cluster's `grace`. */
  grace?: Duration | undefined
}

export interface ReloadPlugin extends Plugin {
  /** Reloads, from the master. Resolves when the new workers serve, and rejects if the reload is abandoned. */
  now(): Promise<void>
  /** @internal For control. */
  readonly reloader: Reloader | undefined
  /** @internal For watch: the part of the worker's half that every reload needs. */
  confirmHandover(self: Self): void
}

const readCheck = reader<Check>("a path such as '/health', or a function", (check) => {
  if (typeof check === 'function') return check as Check
  // Characters that a request line cannot carry are escaped, as a browser would.
  return typeof check === 'string' && check.startsWith('/') ? check.replace(/[^!-~]+/g, encodeURIComponent) : undefined
})

/** Starts new code with no lost request, on SIGUSR2 or `.now()`. */
export function reload(options?: ReloadOptions): ReloadPlugin {
  const given = optionsOf('reload', options, [
    'signals',
    'batch',
    'settle',
    'timeout',
    'check',
    'env',
    'surge',
    'grace',
  ])
  const batch = integer('reload batch', given.batch, 1) ?? 1
  const settings: ReloadSettings = {
    signals: signalList('reload signals', given.signals) ?? ['SIGUSR2'],
    batch,
    surge: integer('reload surge', given.surge, 1) ?? batch,
    grace: duration('reload grace', given.grace),
    check: readCheck('reload check', given.check),
    env: listOf('reload env', given.env, text),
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
      if (settings.surge < batch) {
        cluster.log.warn(`reload surge is less than batch, so slots are replaced only ${settings.surge} at a time`)
      }
      if (process.platform === 'win32' && settings.signals.includes('SIGUSR2')) {
        cluster.log.warn('Windows has no SIGUSR2, so reload with throngctl or .now(); signals: [] ends this warning')
      }
      for (const path of settings.env) requireEnvFile('reload env', path)
      reloader = new Reloader(cluster, settings)
      for (const signal of settings.signals) process.on(signal, () => reloader?.request())
    },
    worker(self) {
      // Sent to the whole process group, the signal would kill this worker, or have its framework shut down.
      for (const signal of settings.signals) interceptSignal(signal, () => {})
      answerChecks(self, settings.check)
      confirmHandover(self)
      retireAsReclusterDoes(self)
    },
    confirmHandover,
    get reloader() {
      return reloader
    },
    async now() {
      if (!reloader) throw new Error('thronged: reload.now() works in the master, once throng() has started the plugin')
      return reloader.now()
    },
  }
}
