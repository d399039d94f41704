// Runs in a worker: notices when the process has run out of file descriptors. Node does not tell: libuv then accepts
// and closes every waiting connection in silence, also those that another worker could have served.
import { closeSync, openSync } from 'node:fs'
import { codeOf } from '../../kit/attempt'
import { now } from '../../kit/clock'

/**
 * In milliseconds: how often a busy worker checks, and so how long it can drop clients before it notices. A check runs
 * with cold caches, so a shorter interval measurably slows a hello-world app.
 */
const INTERVAL = 25

export class Descriptors {
  areExhausted = false
  private wereEverExhausted = false
  private highestAccepted = 0
  private isWatching = false
  private checkedAt = -Infinity

  constructor(private readonly onChange: () => void) {}

  watch(): void {
    if (!this.isWatching) this.checkAfterNextPoll()
    this.isWatching = true
  }

  /** The kernel gives out the lowest free descriptor, so as a rule only a new highest one can have been the last free one. */
  noteAccepted(fd: number): void {
    if (fd < this.highestAccepted && !this.wereEverExhausted) return
    this.highestAccepted = fd
    this.check()
  }

  /** An immediate that is unref()ed runs only when something else wakes the process, so an idle one stays asleep. */
  private checkAfterNextPoll(): void {
    setImmediate(() => {
      setTimeout(() => {
        this.checkAfterNextPoll()
        this.check()
      }, INTERVAL).unref()
      // A busy worker gets here just after the timer's check.
      if (now() - this.checkedAt > INTERVAL) this.check()
    }).unref()
  }

  private check(): void {
    this.checkedAt = now()
    // Under --permission, this file is the one that is sure to be readable.
    const code = codeOf(() => closeSync(openSync('permission' in process ? __filename : '/dev/null', 'r')))
    const areExhausted = code === 'EMFILE' || code === 'ENFILE'
    if (areExhausted === this.areExhausted) return
    this.areExhausted = areExhausted
    this.wereEverExhausted = true
    this.onChange()
  }
}
