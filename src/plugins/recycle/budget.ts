// Runs in the master: shares the container's memory among the workers.
import type { Cluster, Fork } from '../../contract'
import { memoryLimit } from '../../kit/cgroup'
import { readText } from '../../kit/files'

const MB = 2 ** 20
/** The master is given this much, or what it uses at the start if that is more. */
const MASTER = 64 * MB
/** Node itself takes most of this. */
const LEAST_SHARE = 64 * MB
/** The heap may grow this far past the share, so that a worker which leaks is replaced before V8 ends it. */
const HEAP_OVER_SHARE = 1.25

export const SHARE_CHANNEL = 'recycle.share'

/** There is room for one more than `count`, since a successor starts before a worn worker goes. */
export function shareOf(limit: number, master: number, count: number): number {
  return Math.max(Math.floor((limit - master) / (count + 1)), 0)
}

export function megabytes(size: number): string {
  return size > 0 && size < MB ? `${size} bytes` : `${Math.round(size / MB)} MB`
}

/** Tells each worker its share, and bounds its heap. Returns what to call when a fresh worker has no room in it. */
export function shareMemory(cluster: Cluster): (reason: string) => void {
  const limit = memoryLimit(readText)
  if (limit === Infinity) {
    cluster.log.warn(
      "recycle memory 'auto' does nothing, since no memory limit is set here; give a size such as '450MB'",
    )
    return () => {}
  }
  const master = Math.max(MASTER, process.memoryUsage.rss())
  const share = (): number => shareOf(limit, master, cluster.count)
  const channel = cluster.channel<never, number>(SHARE_CHANNEL)
  /** The share that each worker's heap was bounded for, which a later, larger share cannot raise. */
  const ceilings = new Map<number, number>()
  const booting = new Set<number>()
  /** Up to this share the heap is left alone: a bound would only turn a tight fit into a crash. */
  let tooSmall = LEAST_SHARE

  function refuseShare(reason: string): void {
    tooSmall = Math.max(tooSmall, share())
    cluster.log.once(
      `recycle memory 'auto' leaves each of ${cluster.count} workers ${megabytes(share())} of ${megabytes(limit)}, ` +
        `which is too small: ${reason}; run fewer workers, or raise the limit`,
    )
  }

  cluster.beforeFork((fork) => {
    if (share() <= LEAST_SHARE) refuseShare(`a worker needs more than ${megabytes(LEAST_SHARE)}`)
    const ceiling = share() > tooSmall && boundHeap(fork, share()) ? share() : Infinity
    fork.onStart(({ id }) => ceilings.set(id, ceiling))
  })
  const announce = (): void => {
    for (const worker of cluster.workers()) {
      void channel.send(worker, Math.min(share(), ceilings.get(worker.id) ?? Infinity))
    }
  }
  let announced = cluster.count
  const followScale = (): void => {
    if (announced !== cluster.count) announce()
    announced = cluster.count
  }
  cluster.on('fork', (worker) => {
    booting.add(worker.id)
    void channel.send(worker, share())
    followScale()
  })
  cluster.on('ready', ({ id }) => booting.delete(id)).on('leave', followScale)
  cluster.on('exit', ({ id }, _code, signal) => {
    const wasBounded = ceilings.get(id) !== Infinity
    if (booting.delete(id) && wasBounded && signal === 'SIGABRT') refuseShare('a worker ran out of heap as it booted')
    ceilings.delete(id)
  })
  return (reason) => void (share() > LEAST_SHARE && refuseShare(reason))
}

/** Returns false, and changes nothing, where the user has set a size. */
function boundHeap(fork: Fork, share: number): boolean {
  const flags = `${fork.execArgv.join(' ')} ${{ ...process.env, ...fork.env }.NODE_OPTIONS}`.replaceAll('_', '-')
  if (/--max-(old-space|heap)-size/.test(flags)) return false
  fork.execArgv.push(`--max-old-space-size=${Math.ceil((share * HEAP_OVER_SHARE) / MB)}`)
  // V8 sizes the young generation from the whole container too, and it is three times this.
  const semiSpace = Math.min(2 ** Math.floor(Math.log2(share / MB / 32)), 16)
  if (!flags.includes('--max-semi-space-size')) fork.execArgv.push(`--max-semi-space-size=${semiSpace}`)
  return true
}
