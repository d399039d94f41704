// Ends the channel between a master and a worker safely while sockets are on their way through it.
// Undocumented: Node sends a socket as a NODE_HANDLE message, and holds all later ones in `_handleQueue` until the other
// side has acknowledged it. At the end of the pipe it calls `disconnect()`, and then sets `channel` to null. It keeps
// the pipe itself under the symbol `kChannelHandle`.
import type { Peer } from './messages'
import { warnOfMissing } from './missing'
import { symbolOn } from './symbols'

interface Internal extends Peer {
  channel?: unknown
  _handleQueue?: { callback?(error: Error): void }[] | null
  /** The connection that is not acknowledged yet. */
  _pendingMessage?: { handle: { close(): void } } | null
}

/**
 * One read can hold a message that closes the channel and, behind it, a socket. Node would fail an assertion as it
 * acknowledges that. This drops it instead, as Node does with one that comes in a later read. It also drops an
 * acknowledgement that comes after `dropUnsent`, for which Node no longer has a queue.
 */
export function dropLateSockets(peer: Internal): void {
  if (peer._handleQueue === undefined)
    warnOfMissing('process._handleQueue', "a worker that is sending a socket may not notice its master's death")
  peer.prependListener('internalMessage', (message: { cmd: string }, handle?: { close(): void }) => {
    const isLate =
      message.cmd === 'NODE_HANDLE'
        ? peer.channel === null
        : peer._handleQueue === null && /^NODE_HANDLE_N?ACK$/.test(message.cmd)
    if (!isLate) return
    message.cmd = 'NODE_DROPPED'
    handle?.close()
  })
}

/** Fails what waits behind an acknowledgement that will never be read, since the master is dying or dead. */
export function dropUnsent(peer: Internal): void {
  const unsent = peer._handleQueue
  if (!unsent) return
  peer._pendingMessage?.handle.close()
  peer._handleQueue = peer._pendingMessage = null
  for (const { callback } of unsent) if (callback) process.nextTick(callback, new Error('Channel closed'))
}

/** For a dying process. `disconnect()` would close the pipe only in a later tick, which never comes. */
export function closePipe(peer: Internal): void {
  dropUnsent(peer)
  const key = symbolOn(peer, 'kChannelHandle')
  if (key) Reflect.get(peer, key)?.close()
  else warnOfMissing("a channel's pipe", 'a worker may not hear that its master is dying, and is then killed at grace')
}

/** Whether the pipe has ended while `disconnect()` was put off, as Node does for an unacknowledged socket. */
export function endedUnnoticed(peer: Internal): boolean {
  return peer.channel === null && Boolean(peer.connected || peer._handleQueue)
}
