// Runs in a worker: corrects what `node:cluster` believes about it.
// Undocumented: that `exitedAfterDisconnect` can be written to, a worker's `state`, and the steps of `worker.disconnect()`.
import type { Worker } from 'node:cluster'
import { dropLateSockets, dropUnsent, noticeLostChannel } from './channel-end'

/**
 * Calls `listener` when the channel to the master closes. Node would exit at once on a disconnect that was
 * not planned, so this runs ahead of it and calls each one planned. Call it after `delayPlannedDisconnect`.
 */
export function outliveMaster(worker: Worker, listener: (wasPlanned: boolean) => void): void {
  dropLateSockets(process)
  noticeLostChannel(() => {
    worker.exitedAfterDisconnect = false
  })
  process.prependListener('disconnect', () => {
    const wasPlanned = Boolean(worker.exitedAfterDisconnect)
    worker.exitedAfterDisconnect = true
    listener(wasPlanned)
  })
}

/** Closes the channel to a master that waits for its workers, but can answer nothing more. */
export function leaveDyingMaster(): void {
  dropUnsent(process)
  if (process.connected) process.disconnect?.()
}

/** Asks the master to close the channel, and resolves when it has. */
export function disconnectFromMaster(worker: Worker): Promise<unknown> {
  process.channel?.ref()
  const disconnected = new Promise((resolve) => process.once('disconnect', resolve))
  // Node ignores a second worker.disconnect(), and the first has had its answer.
  if (worker.exitedAfterDisconnect) process.disconnect?.()
  else worker.disconnect()
  return disconnected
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
