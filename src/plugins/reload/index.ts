import type { Cluster, Fork, Plugin, Self } from '../../contract'
import { ENV_FILES_VARIABLE, requireEnvFile, takeEnvFiles } from '../../kit/env-files'
import { withGuards } from '../../kit/guards'
import { invalid, missingUnit } from '../../kit/readers'
import { interceptSignal } from '../../node/signals'
import { answerChecks } from './check'
import { reportEnvFiles } from './env/report'
import { confirmHandover } from './handover'
import { retireAsReclusterDoes } from './recluster'
import { Reloader } from './reloader'
import { type ReloadOptions, type ReloadSettings, readSettings } from './settings'
import { warnOfSignalClash } from './signal-clash'

export type { CheckFunction, CheckRequest, CheckResponse } from './check-options'
export type { ReloadOptions } from './settings'

export interface ReloadPlugin extends Plugin {
  /**
   * Reloads, from the master. Resolves when the new workers serve and any probation is over. Rejects if it is
   * abandoned. Reloads that are asked for during a reload merge into one more.
   */
  now(): Promise<void>
  /** @internal For control. */
  readonly reloader: Reloader | undefined
  /** @internal For watch: the part of the worker's half that every reload needs. */
  setUpWorker(self: Self): void
}

/**
 * Starts new code with no lost request, on SIGUSR2 or `.now()`. After a success, a new connection gets the new code,
 * with two exceptions: a retired worker accepts under `handlers: 'first'` until the app closes its server, and may
 * accept as it wakes if its event loop was blocked for more than 2 s.
 *
 * After an upgrade of thronged, new workers run under the old master. If the two cannot work together, the reload is
 * abandoned and says so.
 *
 * A `worker` file that was written for recluster runs unchanged. A retiring worker's `message` listeners get `{ cmd:
 * 'disconnect' }`. It waits for the work that the app starts then, or on its server's `close` event, for half of
 * `grace` at most.
 */
export function reload(options?: ReloadOptions): ReloadPlugin {
  const settings = readSettings(options)
  let reloader: Reloader | undefined
  const guards = { check: options?.check }
  return withGuards<ReloadPlugin>(guards, {
    name: 'reload',
    master(cluster) {
      checkSettings(cluster, settings)
      for (const name of ['grace', 'timeout'] as const)
        for (const warning of missingUnit(`reload ${name}`, options?.[name])) cluster.log.warn(warning)
      // Before the reloader, whose hook takes `--env-file` out of a fork's flags.
      cluster.beforeFork((fork) => nameEnvFiles(fork, settings.env))
      reloader = new Reloader(cluster, settings)
      // The log has the reason if it fails.
      for (const signal of settings.signals) process.on(signal, () => reloader?.now().catch(() => {}))
    },
    worker(self) {
      // Sent to the whole process group, the signal would kill this worker, or have its framework shut down.
      for (const signal of settings.signals) interceptSignal(signal, () => {})
      setUpWorker(self)
      answerChecks(self, settings.check)
      retireAsReclusterDoes(self)
    },
    setUpWorker,
    get reloader() {
      return reloader
    },
    async now() {
      if (!reloader) throw new Error('thronged: reload.now() works in the master, once throng() has started the plugin')
      return reloader.now()
    },
  })
}

function setUpWorker(self: Self): void {
  reportEnvFiles(self)
  confirmHandover(self)
}

/** For webroot, which must not serve them. */
function nameEnvFiles({ env, execArgv }: Fork, listed: readonly string[]): void {
  const paths = [...listed, ...takeEnvFiles(execArgv).files.map(({ path }) => path)]
  if (paths.length > 0) env[ENV_FILES_VARIABLE] = JSON.stringify(paths)
}

function checkSettings(cluster: Cluster, { signals, surge, batch, env }: ReloadSettings): void {
  if (signals.some((signal) => cluster.signals.includes(signal))) {
    throw invalid('reload signals', `other than the stop signals (${cluster.signals.join(', ')})`, signals)
  }
  if (surge > 0 && surge < batch) {
    cluster.log.warn(`reload surge is less than batch, so slots are replaced only ${surge} at a time`)
  }
  if (process.platform === 'win32' && signals.includes('SIGUSR2')) {
    cluster.log.warn('Windows has no SIGUSR2, so reload with throngctl or .now(); signals: [] ends this warning')
  }
  warnOfSignalClash(cluster, signals)
  for (const path of env) requireEnvFile('reload env', path)
}
