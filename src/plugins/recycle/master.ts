// Runs in the master: replaces the workers that report being past a limit.
import type { Cluster } from '../../contract'
import { after } from '../../kit/clock'
import { shareMemory } from './budget'
import { type LimitReport, RECYCLE_CHANNEL, type RecycleSettings } from './protocol'
import { replacer } from './replacer'

/** A worker that outgrows `memory` this soon after it is ready will be followed by one that does too. */
const YOUNG = 5000
const LONGEST_BACKOFF = 300_000

export function replaceOnReport(cluster: Cluster, { memory }: RecycleSettings): void {
  const channel = cluster.channel<LimitReport, 'ready'>(RECYCLE_CHANNEL)
  const young = new Set<number>()
  /** How many workers in a row have outgrown `memory` while young. */
  let youngInARow = 0
  const isThrashing = (): boolean => youngInARow > cluster.count

  const warned = new Set<string>()
  function warnOnce(topic: string, message: string): void {
    if (!warned.has(topic)) cluster.log.warn(message)
    warned.add(topic)
  }

  const isAuto = memory === 'auto'
  const onShareTooSmall = isAuto ? shareMemory(cluster) : undefined
  // With 'auto' there is memory for one successor only, and the kernel kills a worker that is kept waiting.
  const replace = isAuto
    ? replacer(cluster, () => 0, { awaitsExit: true })
    : replacer(cluster, () => (isThrashing() ? Math.min(1000 * 2 ** youngInARow, LONGEST_BACKOFF) : 0))

  cluster.on('ready', (worker) => {
    young.add(worker.id)
    after(YOUNG, () => young.delete(worker.id))
    void channel.send(worker, 'ready')
  })
  channel.on(({ limit, reason, fresh }, worker) => {
    if (fresh && limit === 'memory' && onShareTooSmall) return onShareTooSmall('a fresh worker uses more than that')
    if (fresh) {
      const until = limit === 'memory' ? '; it applies to a worker once that has been under it' : ''
      return warnOnce(limit, `recycle ${limit} is too low, and is ignored: in a fresh worker, ${reason}${until}`)
    }
    if (limit === 'memory') youngInARow = young.has(worker.id) ? youngInARow + 1 : 0
    if (isThrashing())
      warnOnce('young', `recycle memory is too low${isAuto ? '' : ', so recycling slows down'}: in seconds, ${reason}`)
    // Age and requests are routine, but growing memory may be a leak.
    replace(worker, reason, limit === 'memory' ? 'warn' : 'info')
  })
}
