// Runs in the master: what plugins ask of the snapshots of workers.
import type { WorkerInfo } from '../../contract'

/** The worker that serves a slot. While two share it, that is the older, until it is retired. */
export function ownerOf(slot: number, workers: WorkerInfo[]): WorkerInfo | undefined {
  return workers.find((worker) => worker.slot === slot && worker.state === 'ready')
}

/** A worker as the log names it. */
export function nameOf({ id, slot, pid }: WorkerInfo): string {
  return `worker ${id} (slot ${slot}, pid ${pid})`
}
