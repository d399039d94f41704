import type { Duration, Plugin } from '../../contract'
import { withGuards } from '../../kit/guards'
import { optionsOf } from '../../kit/known-options'
import { bytes, integer, invalid, positiveDuration } from '../../kit/readers'
import { withdrawHeapFlags } from './heap'
import { replaceOnReport } from './master'
import type { RecycleSettings } from './protocol'
import { reportLimits } from './worker'

/** @internal For guard, which replaces workers at a limited rate too. */
export { replacer } from './replacer'

export interface RecycleOptions {
  /**
   * Resident memory, in bytes or as a size such as `'450MB'`. It applies once the worker has been under it.
   *
   * `'auto'` is each worker's share: (the container's limit − at least 64 MB for the master) / (workers + 1 successor).
   * A worker's heap is then limited to 1.25 times its share, unless you set `--max-old-space-size` or the share is too
   * small for the app. Its threads and child processes are not limited.
   */
  memory?: number | string | undefined
  /**
   * HTTP requests answered. Each worker's limit is up to a tenth higher, so that they do not all go together. A
   * replacement for this or for `age` is logged only with `logLevel: 'info'`.
   */
  requests?: number | string | undefined
  /** Time since the fork, plus up to a tenth. */
  age?: Duration | undefined
}

// On import, since the top level of the entry file may start a thread before it calls throng().
withdrawHeapFlags()

/**
 * Replaces a worker that is past a limit, successor first, before the platform kills it. If the successor fails, the
 * old worker keeps serving, and the next try comes 30 s later. With reload's `surge: 0`, the old worker exits first.
 */
export function recycle(options: RecycleOptions): Plugin {
  const given = optionsOf('recycle', options, ['memory', 'requests', 'age'])
  const settings: RecycleSettings = {
    memory: /^\s*auto\s*$/i.test(String(given.memory)) ? 'auto' : bytes('recycle memory', given.memory),
    requests: integer('recycle requests', given.requests, 1),
    age: positiveDuration('recycle age', given.age),
  }
  if (!Object.values(settings).some(Boolean))
    throw invalid('the options of recycle()', 'at least one of memory, requests and age', options)
  const guards = { memory: given.memory, requests: given.requests, age: given.age }
  return withGuards(guards, {
    name: 'recycle',
    master: (cluster) => replaceOnReport(cluster, settings),
    worker: (self) => reportLimits(self, settings),
  })
}
