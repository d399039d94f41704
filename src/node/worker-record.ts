// Corrects what `node:cluster` believes about a worker.
// Undocumented: that `exitedAfterDisconnect` and `cluster.workers` can be written to.
import cluster, { type Worker } from 'node:cluster'

/** In a worker that has lost its master: keeps Node from exiting at once, by calling the disconnect a planned one. */
export function outliveMaster(worker: Worker): void {
  worker.exitedAfterDisconnect = true
}

/** In the master: Node would list a worker that could not be forked for ever, since no exit follows. */
export function forgetWorker(id: number): void {
  delete cluster.workers?.[id]
}
