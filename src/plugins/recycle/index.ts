import type { Duration, Plugin } from '../../contract'
import { after, every } from '../../kit/clock'
import { optionsOf } from '../../kit/known-options'
import { bytes, integer, invalid, positiveDuration } from '../../kit/readers'
import { onAnswered } from '../../kit/requests'
import { megabytes, SHARE_CHANNEL, shareMemory } from './budget'
import { replacer } from './replacer'

/** @internal For guard, which replaces workers at a limited rate too. */
export { replacer } from './replacer'

export interface RecycleOptions {
  /** Resident memory, in bytes or as a size such as `'450MB'`. `'auto'` is each worker's share of the container's. */
  memory?: number | string | undefined
  /** Requests answered. */
  requests?: number | string | undefined
  /** Time since the fork. */
  age?: Duration | undefined
}

/** `fresh` means that the worker was past the limit before it had done anything. */
type Report = { limit: 'memory' | 'requests' | 'age'; reason: string; fresh: boolean }

/** A share of the container leaves less room to grow in than a limit that someone chose. */
const MEMORY_POLL = { chosen: 1000, auto: 100 }
/** Each worker's `requests` and `age` are up to this much higher, so that workers do not all go together. */
const JITTER = 0.1
/** A worker that outgrows `memory` this soon will be followed by one that does too. */
const YOUNG = 5000
const LONGEST_PAUSE = 300_000

/** Replaces a worn worker, successor first, before the platform kills it. */
export function recycle(options: RecycleOptions): Plugin {
  const given = optionsOf('recycle', options, ['memory', 'requests', 'age'])
  const isAuto = /^\s*auto\s*$/i.test(String(given.memory))
  const memory = isAuto ? Infinity : bytes('recycle memory', given.memory)
  const requests = integer('recycle requests', given.requests, 1)
  const age = positiveDuration('recycle age', given.age)
  if (!memory && !requests && !age)
    throw invalid('the options of recycle()', 'at least one of memory, requests and age', options)
  const jittered = (limit: number): number => Math.round(limit * (1 + Math.random() * JITTER))

  return {
    name: 'recycle',
    master(cluster) {
      const channel = cluster.channel<Report, 'ready'>('recycle')
      const young = new Set<number>()
      const warned = new Set<string>()
      const warnOnce = (topic: string, message: string): void => {
        if (!warned.has(topic)) cluster.log.warn(message)
        warned.add(topic)
      }
      let wornYoung = 0
      const refuseShare = isAuto ? shareMemory(cluster) : undefined
      // With a share there is room for one successor only, and a worker that is kept waiting is killed.
      const replace = isAuto
        ? replacer(cluster, () => 0, { awaitsExit: true })
        : replacer(cluster, () => (wornYoung > cluster.count ? Math.min(1000 * 2 ** wornYoung, LONGEST_PAUSE) : 0))
      cluster.on('ready', (worker) => {
        young.add(worker.id)
        after(YOUNG, () => young.delete(worker.id))
        void channel.send(worker, 'ready')
      })
      channel.on(({ limit, reason, fresh }, worker) => {
        if (fresh && limit === 'memory' && refuseShare) return refuseShare('a fresh worker uses more than that')
        if (fresh) return warnOnce(limit, `recycle ${limit} is too low, and is ignored: in a fresh worker, ${reason}`)
        if (limit === 'memory') wornYoung = young.has(worker.id) ? wornYoung + 1 : 0
        if (wornYoung > cluster.count)
          warnOnce(
            'young',
            `recycle memory is too low${isAuto ? '' : ', so recycling slows down'}: in seconds, ${reason}`,
          )
        replace(worker, reason)
      })
    },

    worker(self) {
      const channel = self.channel<'ready', Report>('recycle')
      const report = (limit: Report['limit'], reason: string, fresh = false): void =>
        void channel.send({ limit, reason, fresh })
      // Taken before the first request can arrive, which the news that this worker is ready is not.
      let baseline: number | undefined
      self.onServer(() => {
        baseline ??= process.memoryUsage.rss()
      })
      let most = memory ?? Infinity
      if (isAuto)
        self.channel<number>(SHARE_CHANNEL).on((share) => {
          most = share
        })
      channel.on(() => {
        if (age) {
          const left = jittered(age) - process.uptime() * 1000
          after(left, () => report('age', `it is older than ${age} ms`, left <= 0))
        }
        if (!memory) return
        const fresh = baseline ?? process.memoryUsage.rss()
        const isOver = (): boolean => {
          const used = fresh > most ? fresh : process.memoryUsage.rss()
          if (used > most)
            report('memory', `it uses ${megabytes(used)}, over the limit of ${megabytes(most)}`, fresh > most)
          return used > most
        }
        if (most === Infinity || (fresh > most && isOver())) return
        const stopPolling = every(MEMORY_POLL[isAuto ? 'auto' : 'chosen'], () => isOver() && stopPolling())
      })
      if (!requests) return
      let left = jittered(requests)
      onAnswered(self, () => --left === 0 && report('requests', `it has answered ${requests} requests`))
    },
  }
}
