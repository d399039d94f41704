// Runs in the master: shares the container's memory among the workers.
import type { Cluster } from '../../contract'
import { memoryLimit } from '../../kit/cgroup'
import { readText } from '../../kit/files'
import { residentMemory } from '../../kit/memory'
import { limitHeap } from './heap'
import { megabytes, SHARE_CHANNEL } from './protocol'

const MB = 2 ** 20
/** The master is given this much, or what it uses at the start if that is more. */
const MASTER_SHARE = 64 * MB
/** Node itself takes most of this. */
const LEAST_SHARE = 64 * MB

/** There is room for one more than `count`, since a successor starts before the worker that it replaces exits. */
export function shareOf(limit: number, master: number, count: number): number {
  return Math.max(Math.floor((limit - master) / (count + 1)), 0)
}

/** Tells each worker its share, and limits its heap. Returns what to call when a fresh worker has no room in it. */
export function shareMemory(cluster: Cluster): (reason: string) => void {
  const limit = memoryLimit(readText)
  if (limit === Infinity) {
    cluster.log.warn(
      "recycle memory 'auto' does nothing, since no memory limit is set here; give a size such as '450MB'",
    )
    return () => {}
  }
  const master = Math.max(MASTER_SHARE, residentMemory() ?? 0)
  const share = (): number => shareOf(limit, master, cluster.count)
  const channel = cluster.channel<never, number>(SHARE_CHANNEL)
  /** The share that each worker's heap was limited for, which a later, larger share cannot raise. */
  const heapShares = new Map<number, number>()
  const booting = new Set<number>()
  /** Up to this share the heap is left alone: a limit would only turn a tight fit into a crash. */
  let tooSmall = LEAST_SHARE

  function warnTooSmall(reason: string): void {
    tooSmall = Math.max(tooSmall, share())
    cluster.log.once(
      `recycle memory 'auto' leaves each of ${cluster.count} workers ${megabytes(share())} of ${megabytes(limit)}, ` +
        `which is too small: ${reason}; run fewer workers, or raise the limit`,
    )
  }

  cluster.beforeFork((fork) => {
    if (share() <= LEAST_SHARE) warnTooSmall(`a worker needs more than ${megabytes(LEAST_SHARE)}`)
    const heapShare = share() > tooSmall && limitHeap(fork, share()) ? share() : Infinity
    fork.onStart(({ id }) => heapShares.set(id, heapShare))
  })
  /** Called whenever the count may have changed. */
  const announce = (): void => {
    for (const worker of cluster.workers()) {
      void channel.send(worker, Math.min(share(), heapShares.get(worker.id) ?? Infinity))
    }
  }
  cluster.on('fork', announce).on('leave', announce)
  cluster.on('fork', ({ id }) => booting.add(id)).on('ready', ({ id }) => booting.delete(id))
  cluster.on('exit', ({ id }, _code, signal) => {
    const wasLimited = heapShares.get(id) !== Infinity
    if (booting.delete(id) && wasLimited && signal === 'SIGABRT')
      warnTooSmall('a worker aborted as it booted, probably for lack of heap')
    heapShares.delete(id)
  })
  return (reason) => void (share() > LEAST_SHARE && warnTooSmall(reason))
}
