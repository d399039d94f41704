// The options of `reload()`, as they are written and once they have been read.
import type { Duration } from '../../contract'
import { optionsOf } from '../../kit/known-options'
import { duration, integer, invalid, listOf, positiveDuration, signalList, text } from '../../kit/readers'
import { type Check, type CheckFunction, type CheckRequest, readCheck } from './check-options'

export interface ReloadOptions {
  /** Signals that start a reload. Default: `['SIGUSR2']`. */
  signals?: readonly string[] | undefined
  /** How many slots are replaced at a time, or `Infinity` for all. Default: `1`. */
  batch?: number | string | undefined
  /** Time for which a successor must stay up before the old worker is retired. Default: `'500ms'`. */
  settle?: Duration | undefined
  /** Time after the last slot in which a crash of a new worker still abandons the reload. Default: `0`. */
  probation?: Duration | undefined
  /** Time for a successor to get ready. Default: `'60s'`. */
  timeout?: Duration | undefined
  /**
   * A path or a request that a successor must answer with 2xx, or a function that must not throw or return false, before
   * it takes traffic.
   */
  check?: string | CheckRequest | CheckFunction | undefined
  /** Files of environment variables to read for each reload, besides those of Node's `--env-file`. */
  env?: string | readonly string[] | undefined
  /**
   * The most processes beyond one for each slot, retired workers included. With `0`, a worker exits before its successor
   * starts. Default: `batch`.
   */
  surge?: number | string | undefined
  /** Time for a retired worker to finish. Default: the cluster's `grace`. */
  grace?: Duration | undefined
}

export interface ReloadSettings {
  signals: readonly NodeJS.Signals[]
  batch: number
  surge: number
  settle: number
  probation: number
  timeout: number
  grace: number | undefined
  check: Check | undefined
  env: readonly string[]
}

export function readSettings(options: ReloadOptions | undefined): ReloadSettings {
  const given = optionsOf('reload', options, [
    'signals',
    'batch',
    'settle',
    'probation',
    'timeout',
    'check',
    'env',
    'surge',
    'grace',
  ])
  const batch = integer('reload batch', given.batch, 1) ?? 1
  const probation = duration('reload probation', given.probation) ?? 0
  if (probation === Infinity) throw invalid('reload probation', 'a duration that ends', given.probation)
  return {
    signals: signalList('reload signals', given.signals) ?? ['SIGUSR2'],
    batch,
    surge: integer('reload surge', given.surge, 0) ?? batch,
    grace: duration('reload grace', given.grace),
    check: readCheck('reload check', given.check),
    env: listOf('reload env', given.env, text),
    settle: duration('reload settle', given.settle) ?? 500,
    probation,
    timeout: positiveDuration('reload timeout', given.timeout) ?? 60_000,
  }
}
