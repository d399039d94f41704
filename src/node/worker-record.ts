// Corrects what `node:cluster` believes about a worker.
// Undocumented: that `exitedAfterDisconnect` and `cluster.workers` can be written to, a worker's `state`, and the steps of
// `worker.disconnect()`.
import cluster, { type Worker } from 'node:cluster'

/** In a worker that has lost its master: keeps Node from exiting at once, by calling the disconnect a planned one. */
export function outliveMaster(worker: Worker): void {
  worker.exitedAfterDisconnect = true
}

/** In the master: Node would list a worker that could not be forked for ever, since no exit follows. */
export function forgetWorker(id: number): void {
  delete cluster.workers?.[id]
}

/**
 * On `worker.disconnect()`, Node closes the servers that it knows and then calls `process.disconnect()`. This puts that
 * call off for as long as `putOff` returns true, for the servers that Node does not know.
 */
export function delayPlannedDisconnect(worker: Worker, putOff: () => boolean): void {
  const { disconnect } = process
  process.disconnect = () => {
    // `worker.kill()` does not wait for servers.
    const isPlanned = worker.exitedAfterDisconnect && Reflect.get(worker, 'state') !== 'destroying' && process.connected
    if (!(isPlanned && putOff())) disconnect?.call(process)
  }
}
