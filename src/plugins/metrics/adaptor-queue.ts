// Runs in the master: hands records to the adaptor, at a pace that leaves the master free to supervise.
import type { Log } from '../../contract'
import { now, within } from '../../kit/clock'
import { stackOf } from '../../kit/log'
import { type Adaptor, type MetricsMessage, type RecordBatch, recordsOf } from './protocol'

/** Roughly in bytes. */
const MOST_QUEUED = 16 * 2 ** 20
/** Calls of an async adaptor that may be unfinished at once. */
const MOST_PENDING = 1000
/** The adaptor is called for this long before the master gets a turn. */
const SLICE = 10
/** Less than the second that the master's onStop hooks are sure to get. */
const FINISH_WAIT = 900
const ERROR_PAUSE = 10_000

export class AdaptorQueue {
  private readonly queue: { pid: number; batch: RecordBatch; records: ReturnType<typeof recordsOf>; left: number }[] =
    []
  private queued = 0
  private pending = 0
  private scheduled = false
  private failedAt = -Infinity
  private onEmpty = (): void => {}

  constructor(
    private readonly adaptor: Adaptor,
    private readonly log: Log,
  ) {}

  /** Returns false, and takes nothing, when the queue is full. */
  offer(pid: number, batch: RecordBatch): boolean {
    if (this.queued > MOST_QUEUED) return false
    if (batch.count > 0) this.queue.push({ pid, batch, records: recordsOf(batch), left: batch.count })
    this.queued += batch.size
    this.schedule()
    return true
  }

  /** Gives the adaptor a last moment, and resolves to the number of records that it did not get to. */
  async finish(): Promise<number> {
    const empty = new Promise<void>((resolve) => {
      this.onEmpty = resolve
    })
    this.schedule()
    await within(FINISH_WAIT, empty)
    return this.queue.splice(0).reduce((sum, { left }) => sum + left, 0)
  }

  private schedule(): void {
    if (!this.scheduled) setImmediate(() => this.work())
    this.scheduled = true
  }

  private work(): void {
    this.scheduled = false
    const deadline = now() + SLICE
    for (let head = this.queue[0]; head && this.pending < MOST_PENDING; head = this.queue[0]) {
      if (now() > deadline) return this.schedule()
      const record = head.records.next().value
      if (--head.left === 0) this.queued -= this.queue.shift()?.batch.size ?? 0
      if (Array.isArray(record)) {
        const start = Math.round(head.batch.origin + record[0] / 1000)
        const data = { start, elapsed: record[1] / 1000, status: record[2], url: record[3] }
        this.call(head.pid, { type: 'metrics', subtype: 'request', data })
      } else if (record) this.call(head.pid, record)
    }
    if (this.pending === 0) this.onEmpty()
  }

  private call(pid: number, message: MetricsMessage): void {
    try {
      const result = this.adaptor(pid, message)
      if (!(result instanceof Promise)) return
      this.pending++
      void result
        .catch((error) => this.failed(error))
        .then(() => {
          this.pending--
          this.schedule()
        })
    } catch (error) {
      this.failed(error)
    }
  }

  private failed(error: unknown): void {
    if (now() - this.failedAt < ERROR_PAUSE) return
    this.failedAt = now()
    this.log.error('the metrics adaptor failed; this is logged once in 10 s at most', stackOf(error))
  }
}
