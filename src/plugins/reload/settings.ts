// The options of `reload()`, as they are written and once they have been read.
import type { Duration } from '../../contract'
import { optionsOf } from '../../kit/known-options'
import { duration, integer, invalid, listOf, positiveDuration, signalList, text } from '../../kit/readers'
import { type Check, type CheckFunction, type CheckRequest, readCheck } from './check-options'

export interface ReloadOptions {
  /**
   * Signals that start a reload. Workers ignore them, so they may go to the whole process group. nodemon uses SIGUSR2
   * too. Default: `['SIGUSR2']`.
   */
  signals?: readonly string[] | undefined
  /**
   * How many slots are replaced at a time, or `Infinity` for all. All the successors of a batch must pass, or none
   * stays. Default: `1`.
   */
  batch?: number | string | undefined
  /** Time for which a successor must stay up before the old worker is retired. Default: `'500ms'`. */
  settle?: Duration | undefined
  /**
   * Time after the last slot in which a crash of a new worker still abandons the reload. So does an error for which
   * guard replaces one. The reload is not over until then, so another is queued behind it. A stop cuts it short.
   * Default: `0`.
   */
  probation?: Duration | undefined
  /**
   * Time for a successor to get ready and pass its check. If it then closes a server, it gets as long to listen again.
   * Default: `'60s'`.
   */
  timeout?: Duration | undefined
  /**
   * What a successor must pass before it takes traffic. It is tried until it passes or `timeout` ends. A path or a
   * request must be answered with 2xx: of several HTTP servers in a worker, one must answer 2xx and none 5xx. The first
   * workers, and replacements outside a reload, are not checked. Without direct sockets a successor gets clients as
   * soon as it listens, and the check only decides whether it stays.
   *
   * A slot whose worker has no port gets no path or request, and is replaced last. If no slot has a port, they all get
   * it, and fail. A function runs in every slot.
   */
  check?: string | CheckRequest | CheckFunction | undefined
  /**
   * Files of environment variables that the master reads for each reload, with Node's parser. Those of `--env-file`
   * come after them, and a later file wins. A variable that the master was started with wins over every file, though on
   * Windows it may be taken for the file's if both have the same value.
   *
   * A file may be UTF-8, or UTF-16 with a byte-order mark. One that is missing or in another encoding abandons the
   * reload. After an abandoned reload, replacements keep the old values. No value appears in a log or in `throngctl
   * status`. A change to this option needs a restart.
   *
   * For a file that is not named here, thronged watches what a worker reads before `throng()`. Successors start without
   * the variables that the master got from those files, and the app's loader sets them again. The exceptions:
   * - Only the master loads `.env`, with the `dotenv` package, and has every name in it. Successors get the new values,
   *   parsed by that dotenv and not expanded.
   * - Only the master loads any other file, or workers load it after `throng()`. They get the master's values.
   * - The loader skips workers, as `@next/env` does, or finishes after `throng()`, as `@nestjs/config` does with
   *   `validate`. They get the master's values.
   * - The app's own code has set the variable in the master, as a default or from another value. It keeps that value,
   *   unless that was before `throng()` and its line in the file has `$`, `\` or `encrypted:`. A loader could make any
   *   value of such a line, so successors get what the loader makes of it.
   * - Workers cannot be watched: in a bundle with no `node_modules/thronged`, or under Bun, Deno or `--permission`. They
   *   get new values from `.env` and the named files, and the master's for other files.
   * - The release no longer reads a file before `throng()`. They get none of its variables, and the reload names them.
   *   Restart if only the master loads it now.
   *
   * When successors keep a value from a file that has changed, a warning names the file. That covers the files that
   * workers read before `throng()`, and `.env` and `.env.*` in the working directory.
   *
   * thronged learns only by trying that a loader skips workers. One successor then lacks its variables, and exits with
   * an error before it serves. The reload goes on with another, which gets them from the master. If the app exits before
   * `throng()` and the file has changed, a new value may be at fault, so that reload is abandoned.
   */
  env?: string | readonly string[] | undefined
  /**
   * The most processes beyond one for each slot, retired workers included. So a slot, a rollback or the next reload
   * waits until a retired worker has exited. To give WebSockets an hour without making each slot wait for them, allow a
   * second set of workers: `{ grace: '1h', surge: 4 }`, for a `count` of 4.
   *
   * With `0`, a worker exits before its successor starts. If the successor fails, the last good release is started
   * again, provided that it is still on disk. A slot then never has two processes: a worker that drains after a crash,
   * or after its own `disconnect()`, is replaced only once it has exited.
   *
   * The limit holds for recycle and guard too. Above `0`, a worker that crashes is replaced at once. Default: `batch`.
   */
  surge?: number | string | undefined
  /** Time for a retired worker to finish. A stop still ends it within the cluster's `grace`, which is the default. */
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
