// Runs in a worker: has it read from a new connection before it accepts another. The first request may block the
// worker, and a connection that it had accepted meanwhile would wait, though another worker is idle.
import type { Server } from 'node:net'
import { builtin } from '../../kit/builtin'
import { after } from '../../kit/clock'
import { type AcceptedHandle, awaitsFirstBytes } from '../../node/listen-handles'

/** In milliseconds: the longest wait, since some clients send nothing first. */
const LONGEST_WAIT = 5
/**
 * A wait helps only if another worker takes the next client. When all are busy, or wait for silent clients, it only slows
 * accepting. So waits cease once `most` clients were left in the queue. One that was left for all of `LONGEST_WAIT` counts
 * as `afterLongest` of them, and each `idleTime` ms that the worker is idle takes one off.
 */
const LEFT_IN_QUEUE = { most: 8, afterLongest: 4, idleTime: 25 }

export class FirstRead {
  isAwaited = false
  private leftInQueue = 0
  private weight = 1
  /** The event loop's idle time when this worker was last free to accept again. */
  private idleAtEnd = -1

  constructor(private readonly onEnd: () => void) {}

  /** Call this with each new connection, before `server` gets it. */
  waitFor(client: AcceptedHandle, server: Server): void {
    if (this.isAwaited) return
    const idle = idleTime()
    // If the loop has not slept since the last wait, this client was in the queue already, and no other worker took it.
    const wasLeft = idle === this.idleAtEnd
    const change = wasLeft ? this.weight : (this.idleAtEnd - idle) / LEFT_IN_QUEUE.idleTime
    this.idleAtEnd = idle
    this.leftInQueue = Math.min(Math.max(0, this.leftInQueue + change), LEFT_IN_QUEUE.most)
    if (this.leftInQueue > LEFT_IN_QUEUE.most - 1) return

    this.isAwaited = true
    this.weight = 1
    const end = (): void => {
      cancelTimer()
      this.isAwaited = false
      this.idleAtEnd = idleTime()
      this.onEnd()
    }
    // An immediate that is unref()ed runs after the next poll, and does not keep that poll from sleeping.
    const check = (): void => {
      if (awaitsFirstBytes(client, server)) nextCheck = setImmediate(check).unref()
      else end()
    }
    let nextCheck = setImmediate(check).unref()
    const cancelTimer = after(LONGEST_WAIT, () => {
      this.weight = LEFT_IN_QUEUE.afterLongest
      clearImmediate(nextCheck)
      // After one more poll: the time may have gone by with the bytes there, and unread.
      setImmediate(end)
    })
  }
}

/** For how many milliseconds in all the event loop has slept, for want of anything to do. */
function idleTime(): number {
  return builtin('perf_hooks').performance.nodeTiming.idleTime
}
