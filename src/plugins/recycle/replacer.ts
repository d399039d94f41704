// Runs in the master: replaces workers one at a time, at a limited rate.
import { once } from 'node:events'
import type { Cluster, LogLevel, WorkerInfo } from '../../contract'
import { after, within } from '../../kit/clock'
import { nameOf } from '../../kit/log'

/** A successor that failed will most likely fail again, until someone deploys a fix. */
const PAUSE_AFTER_FAILURE = 30_000
/** Under a long grace, one WebSocket must not hold up the replacement of the others. */
const LONGEST_EXIT = 5000

/**
 * Returns a function that queues a worker, once, for replacement. `pause` gives the wait after each one, which
 * with `awaitsExit` begins when the old worker's process is gone.
 */
export function replacer(
  cluster: Cluster,
  pause: () => number,
  { awaitsExit = false } = {},
): (worker: WorkerInfo, reason: string, level?: LogLevel) => void {
  const queue = new Map<number, { worker: WorkerInfo; reason: string; level: LogLevel }>()
  let busy = false
  cluster.on('leave', ({ id }) => queue.delete(id))

  async function next(): Promise<void> {
    const [first] = queue.values()
    busy = first !== undefined
    if (!first) return
    const { worker, reason, level } = first
    let wait = PAUSE_AFTER_FAILURE
    cluster.log[level](`replacing ${nameOf(worker)}: ${reason}`)
    try {
      await cluster.replace(worker, { reason })
      queue.delete(worker.id)
      if (awaitsExit) await within(LONGEST_EXIT, exitOf(cluster, worker))
      wait = pause()
    } catch (error) {
      // A worker that is going anyway, as at a stop, is no failure.
      if (cluster.workers().some(({ id, state }) => id === worker.id && state !== 'stopping')) {
        cluster.log.warn(`worker ${worker.id} keeps serving, though ${reason}: ${(error as Error).message}`)
      } else {
        queue.delete(worker.id)
        wait = 0
      }
    }
    after(wait, next)
  }

  return (worker, reason, level = 'info') => {
    if (worker.state === 'stopping' || queue.has(worker.id)) return
    queue.set(worker.id, { worker, reason, level })
    if (!busy) void next()
  }
}

async function exitOf(cluster: Cluster, worker: WorkerInfo): Promise<void> {
  while (cluster.workers().some(({ id }) => id === worker.id)) await once(cluster, 'exit')
}
