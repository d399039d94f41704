// Runs in the master: which workers hold more than their share of kept-alive connections.
import type { Worker } from 'node:cluster'
import { orders } from '../protocol'

/** How many connections each worker should shed, given how many each holds. */
export function excess(counts: readonly number[]): number[] {
  const mean = counts.reduce((sum, count) => sum + count, 0) / counts.length
  const share = Math.ceil(mean)
  // The slack keeps a nearly even cluster from trading connections for ever.
  const tolerated = Math.max(share + 1, mean * 1.1)
  return counts.map((count) => (count > tolerated ? count - share : 0))
}

export class Balancer {
  private readonly ready = new Set<Worker>()
  /** Each worker's kept-alive connections, once it has reported them. */
  private readonly counts = new Map<Worker, number>()
  private readonly shedding = new Set<Worker>()

  add(worker: Worker): void {
    this.ready.add(worker)
    this.balance()
  }

  remove(worker: Worker): void {
    for (const known of [this.ready, this.counts, this.shedding]) known.delete(worker)
    this.balance()
  }

  note(worker: Worker, count: number): void {
    this.counts.set(worker, count)
    this.balance()
  }

  /** Tells each worker how many connections to shed, where that is any or its last order no longer holds. */
  private balance(): void {
    const serving = [...this.counts].filter(([worker]) => this.ready.has(worker))
    const excesses = excess(serving.map(([, count]) => count))
    for (const [index, [worker]] of serving.entries()) {
      const count = excesses[index] ?? 0
      if (this.shedding.delete(worker) || count > 0) void orders.send(worker.process, { type: 'shed', count })
      if (count > 0) this.shedding.add(worker)
    }
  }
}
