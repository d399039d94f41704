// Corrects what `node:cluster` believes about a worker.
// Undocumented: that `exitedAfterDisconnect` and `cluster.workers` can be written to, a worker's `state`, and the steps of
// `worker.disconnect()`.
import cluster, { type Worker } from 'node:cluster'

/**
 * In a worker: calls `listener` when the channel to the master closes. Node would exit at once on a disconnect that was
 * not planned, so this runs ahead of it and calls each one planned.
 */
export function outliveMaster(worker: Worker, listener: (wasPlanned: boolean) => void): void {
  process.prependListener('disconnect', () => {
    const wasPlanned = Boolean(worker.exitedAfterDisconnect)
    worker.exitedAfterDisconnect = true
    listener(wasPlanned)
  })
}

/** In a worker: asks the master to close the channel, and resolves when it has. */
export function disconnectFromMaster(worker: Worker): Promise<unknown> {
  process.channel?.ref()
  const disconnected = new Promise((resolve) => process.once('disconnect', resolve))
  // Node ignores a second worker.disconnect(), and the first has had its answer.
  if (worker.exitedAfterDisconnect) process.disconnect?.()
  else worker.disconnect()
  return disconnected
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
