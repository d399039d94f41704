// Runs in a worker: corrects what `node:cluster` believes about it.
// Undocumented: that `exitedAfterDisconnect` can be written to, a worker's `state`, and the steps of `worker.disconnect()`.
import type { Worker } from 'node:cluster'
import { dropLateSockets, dropUnsent, endedUnnoticed } from './channel-end'
import { sendAsNode } from './messages'
import { warnOfMissing } from './missing'

/** Node numbers its own messages from 0, and the master's answer carries the number. */
const OUR_SEQ = -1

/**
 * Calls `listener` when the channel to the master closes. Node would exit at once on a disconnect that was
 * not planned, so this runs ahead of it and calls each one planned.
 *
 * On `worker.disconnect()`, Node closes the servers that it knows and then calls `process.disconnect()`. That call is put
 * off for as long as `putOff` returns true, for the servers that Node does not know.
 */
export function outliveMaster(worker: Worker, putOff: () => boolean, listener: (wasPlanned: boolean) => void): void {
  dropLateSockets(process)
  const { disconnect } = process
  process.disconnect = () => {
    // `worker.kill()` does not wait for servers.
    const isPlanned = worker.exitedAfterDisconnect && Reflect.get(worker, 'state') !== 'destroying' && process.connected
    if (!(isPlanned && putOff())) disconnect?.call(process)
    // Node also calls this when the master's end of the pipe closes. If that call is put off, no event would ever follow.
    process.nextTick(() => {
      if (!endedUnnoticed(process)) return
      Object.assign(process, { connected: false })
      dropUnsent(process)
      setPlanned(worker, false)
      process.emit('disconnect')
    })
  }
  process.prependListener('disconnect', () => {
    const wasPlanned = Boolean(worker.exitedAfterDisconnect)
    setPlanned(worker, true)
    listener(wasPlanned)
  })
}

/** Closes the channel to a master that waits for its workers, but can answer nothing more. */
export function leaveDyingMaster(): void {
  dropUnsent(process)
  if (process.connected) process.disconnect?.()
}

/**
 * Closes the channel as `worker.disconnect()` does, once the master has noted that this is planned. That call would also
 * close the app's UDP sockets while its code still runs.
 */
export function disconnectFromMaster(worker: Worker): Promise<unknown> {
  process.channel?.ref()
  // After the app's own worker.disconnect(), the master knows already.
  if (worker.exitedAfterDisconnect) process.disconnect?.()
  else {
    setPlanned(worker, true)
    process.on('internalMessage', ({ ack }) => ack === OUR_SEQ && process.connected && process.disconnect?.())
    sendAsNode(process, { act: 'exitedAfterDisconnect', seq: OUR_SEQ })
  }
  return new Promise((resolve) => process.once('disconnect', resolve))
}

/** Has Node close the UDP sockets, and exits as soon as they have emitted `close`, before any timer of the app's. */
export function closeSocketsAndExit(worker: Worker): void {
  if (!process.connected) worker.disconnect()
  process.nextTick(() => process.exit())
}

/**
 * A message to a master that has gone is an `error` event, which would crash a worker before it has drained.
 * Libraries such as prom-client answer the master whenever it has asked.
 */
export function ignoreClosedChannel(worker: Worker): void {
  worker.on('error', (error: NodeJS.ErrnoException) => {
    const isClosed = /^(ERR_IPC_CHANNEL_CLOSED|ERR_IPC_DISCONNECTED|EPIPE|ECONNRESET)$/.test(`${error?.code}`)
    if (!isClosed && worker.listenerCount('error') === 1) throw error
  })
}

function setPlanned(worker: Worker, isPlanned: boolean): void {
  if (Reflect.set(worker, 'exitedAfterDisconnect', isPlanned)) return
  warnOfMissing('a writable worker.exitedAfterDisconnect', 'a worker exits as soon as its channel to the master closes')
}
