// Runs in a worker: tells the master when it is past a limit.
import type { Self } from '../../contract'
import { after, every } from '../../kit/clock'
import { residentMemory } from '../../kit/memory'
import { onAnswered } from '../../kit/requests'
import { type LimitReport, megabytes, RECYCLE_CHANNEL, type RecycleSettings, SHARE_CHANNEL } from './protocol'

/** A share of the container leaves less room to grow in than a limit that someone chose. */
const MEMORY_POLL = { chosen: 1000, auto: 100 }
/** Each worker's `requests` and `age` are up to this much higher, so that workers do not all go together. */
const JITTER = 0.1

type Send = (report: LimitReport) => void

export function reportLimits(self: Self, { memory, requests, age }: RecycleSettings): void {
  const channel = self.channel<'ready', LimitReport>(RECYCLE_CHANNEL)
  const send: Send = (report) => void channel.send(report)
  const startPolling = memory ? watchMemory(self, memory, send) : undefined
  channel.on(() => {
    if (age) watchAge(age, send)
    startPolling?.()
  })
  if (requests) watchRequests(self, requests, send)
}

function jittered(limit: number): number {
  return Math.round(limit * (1 + Math.random() * JITTER))
}

function watchAge(age: number, send: Send): void {
  const left = jittered(age) - process.uptime() * 1000
  after(left, () => send({ limit: 'age', reason: `it is older than ${age} ms`, fresh: left <= 0 }))
}

function watchRequests(self: Self, requests: number, send: Send): void {
  let left = jittered(requests)
  onAnswered(self, () => {
    if (--left === 0) send({ limit: 'requests', reason: `it has answered ${requests} requests`, fresh: false })
  })
}

/** Returns the function to call when the worker is ready. */
function watchMemory(self: Self, memory: number | 'auto', send: Send): () => void {
  let limit = memory === 'auto' ? Infinity : memory
  /** The least memory that the worker has used since its boot. Only one that has been within the limit can outgrow it. */
  let least = Infinity
  let reportedFresh = false

  function measure(): number | undefined {
    const used = residentMemory()
    least = Math.min(least, used ?? Infinity)
    return used
  }

  if (memory === 'auto') {
    self.channel<number>(SHARE_CHANNEL).on((share) => {
      limit = share
    })
  }
  // A request may arrive, and use much memory, before the worker hears that it is ready.
  self.onServer(measure)

  return () => {
    if (limit === Infinity) return
    const stopPolling = every(MEMORY_POLL[memory === 'auto' ? 'auto' : 'chosen'], poll)
    function poll(): void {
      const used = measure()
      const fresh = least > limit
      if (used === undefined || used <= limit || (fresh && reportedFresh)) return
      send({ limit: 'memory', reason: `it uses ${megabytes(used)}, over the limit of ${megabytes(limit)}`, fresh })
      if (fresh) reportedFresh = true
      else stopPolling()
    }
    poll()
  }
}
