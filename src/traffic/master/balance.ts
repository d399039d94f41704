// Runs in the master: which workers hold more than their share of connections.
import type { Worker } from 'node:cluster'
import { after } from '../../kit/clock'
import { type PAUSE_ACCEPTING, REPORT_DELAY, toWorker } from '../../protocol'

/** How many connections each worker should shed, given how many each holds. */
export function excess(counts: readonly number[]): number[] {
  const mean = counts.reduce((sum, count) => sum + count, 0) / counts.length
  const share = Math.ceil(mean)
  // The slack keeps a nearly even cluster from trading connections for ever.
  const tolerated = Math.max(share + 1, mean * 1.1)
  return counts.map((count) => (count > tolerated ? count - share : 0))
}

/**
 * Given how many connections each worker holds that cannot be shed: 1 for each that should leave new connections to the
 * others, and 0 for the rest. The slack is small, since such a connection cannot be moved later.
 */
export function aboveAverage(counts: readonly number[]): number[] {
  const mean = counts.reduce((sum, count) => sum + count, 0) / counts.length
  return counts.map((count) => Number(count > mean * 1.02))
}

interface BalancerOptions {
  /** The count of a worker that has sent none. Without it, such a worker takes no part. */
  unreported?: number
  /** Orders follow a change after this time, in which every worker can report: the first to tell of a burst would seem to hold all of it. */
  delay?: number
  /** Called whenever an order above 0 is given. */
  onOrder?: () => void
}

/** Keeps one kind of count for each worker, and gives the orders that `policy` makes of them. */
export class Balancer {
  /** The latest count of each ready worker. */
  private readonly counts = new Map<Worker, number | undefined>()
  /** Also of those that are not ready yet. */
  private readonly reported = new WeakMap<Worker, number>()
  /** The workers whose last order was above 0. */
  private readonly ordered = new WeakSet<Worker>()
  private isScheduled = false

  constructor(
    private readonly type: 'shed' | typeof PAUSE_ACCEPTING,
    private readonly policy: (counts: readonly number[]) => number[],
    private readonly options: BalancerOptions = {},
  ) {}

  add(worker: Worker): void {
    this.counts.set(worker, this.reported.get(worker) ?? this.options.unreported)
    this.changed()
  }

  remove(worker: Worker): void {
    if (this.counts.delete(worker)) this.changed()
  }

  note(worker: Worker, count: number): void {
    this.reported.set(worker, count)
    if (this.counts.has(worker)) this.add(worker)
  }

  /** Takes back the orders, until a count changes again. */
  cancelOrders(): void {
    for (const worker of this.counts.keys()) this.order(worker, 0)
  }

  private changed(): void {
    const { delay = REPORT_DELAY } = this.options
    if (delay === 0) return this.balance()
    if (!this.isScheduled) after(delay, () => this.balance())
    this.isScheduled = true
  }

  private balance(): void {
    this.isScheduled = false
    const serving = [...this.counts].filter(([, count]) => count !== undefined)
    const amounts = this.policy(serving.map(([, count]) => count ?? 0))
    if (amounts.some((amount) => amount > 0)) this.options.onOrder?.()
    for (const [index, [worker]] of serving.entries()) this.order(worker, amounts[index] ?? 0)
  }

  /** An order of 0 is sent only to cancel an earlier one. */
  private order(worker: Worker, count: number): void {
    if (this.ordered.delete(worker) || count > 0) void toWorker.send(worker.process, { type: this.type, count })
    if (count > 0) this.ordered.add(worker)
  }
}
