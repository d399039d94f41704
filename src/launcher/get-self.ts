// Gives a worker's `self` to code that is not the worker function.
import cluster from 'node:cluster'
import type { Self } from '../contract'
import { PROTOCOL_VARIABLE, toMaster } from '../protocol'

/** The global that holds `self`, so that a second or bundled copy of the package finds it too. */
export const SELF = Symbol.for('thronged.self')

/**
 * The worker's `self`, for code that is not the worker function, such as a worker file. It is `undefined` in any other
 * process, so that `getSelf()?.onStop(…)` also runs under plain `node`, and in a worker until that has called `throng()`.
 */
export function getSelf(): Self | undefined {
  const self = Reflect.get(globalThis, SELF) as Self | undefined
  if (!self && cluster.isWorker && process.env[PROTOCOL_VARIABLE]) {
    const text =
      'getSelf() gave undefined in a worker, since throng() had not run yet; call it in code that the worker function or the worker file loads'
    // This process has no log yet. The master writes the line once for all workers.
    void toMaster.send(process, { type: 'warning', text })
  }
  return self
}
