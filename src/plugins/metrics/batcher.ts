// Runs in a worker: sends records to the master in batches.
import { performance } from 'node:perf_hooks'
import type { Self } from '../../contract'
import { METRICS_CHANNEL, type MetricsMessage, type RecordBatch } from './protocol'

const BATCH_DELAY = 100
/** Small enough for the pipe to take at once, so that the last batch of a crashing worker arrives. */
const BATCH_SIZE = 32 * 1024
/** What may wait for a master that is not reading. */
const MOST_UNSENT = 16 * 2 ** 20
/** An unsent batch costs kilobytes. Past this many, even a stopping worker waits for a batch to fill. */
const MOST_SMALL_BATCHES = 500

export class Batcher {
  private batch = emptyBatch()
  /** The batch's origin, on the clock of `performance.now()`. */
  private origin = performance.now()
  private unsent = 0
  private unsentBatches = 0
  private timer: NodeJS.Timeout | undefined
  /** Once the worker may be gone at any moment, nothing is held back. */
  private ending = false
  private readonly send: (batch: RecordBatch) => Promise<boolean>

  constructor(self: Self) {
    this.send = self.channel<never, RecordBatch>(METRICS_CHANNEL).send
    const end = (): void => {
      this.ending = true
      this.flush()
    }
    self.signal.addEventListener('abort', end)
    process.on('exit', end)
  }

  add(message: MetricsMessage, size: number): void {
    if (this.admit(size)) this.batch.items.push(message)
    this.flushInTime()
  }

  /** Adds a request that has just been answered. */
  addRequest(began: number, status: number, url: string): void {
    if (this.admit(24 + url.length)) {
      this.batch.items.push(micro(began - this.origin), micro(performance.now() - began), status, url)
    }
    this.flushInTime()
  }

  flush(loopDelay?: number): void {
    const { batch } = this
    clearTimeout(this.timer)
    this.timer = undefined
    if (batch.count === 0 && (batch.dropped === 0 || this.unsent > MOST_UNSENT)) return
    const now = performance.now()
    const origin = Date.now() - (now - this.origin)
    this.batch = emptyBatch()
    this.origin = now
    // The size alone is kept, so that the records can be collected while their text waits.
    const { size } = batch
    this.unsent += size
    this.unsentBatches++
    void this.send({ ...batch, origin, loopDelay }).then(() => {
      this.unsent -= size
      this.unsentBatches--
      if (this.batch.dropped > 0) this.flushInTime()
    })
  }

  /** Counts a record in, or as dropped. */
  private admit(size: number): boolean {
    if (this.unsent > MOST_UNSENT) {
      this.batch.dropped++
      return false
    }
    this.batch.count++
    this.batch.size += size
    return true
  }

  private flushInTime(): void {
    if (this.batch.size >= BATCH_SIZE || (this.ending && this.unsentBatches < MOST_SMALL_BATCHES)) this.flush()
    else this.timer ??= setTimeout(() => this.flush(), BATCH_DELAY).unref()
  }
}

function emptyBatch(): Omit<RecordBatch, 'origin'> {
  return { items: [], count: 0, size: 0, dropped: 0 }
}

function micro(milliseconds: number): number {
  return Math.round(milliseconds * 1000)
}
