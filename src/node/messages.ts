// Messages between a master and a worker that the app's `message` listeners never see.
// Undocumented: Node delivers a message whose `cmd` starts with NODE_ as `internalMessage`.
import type { SendHandle } from 'node:child_process'
import cluster from 'node:cluster'
import { EventEmitter } from 'node:events'
import { warnOfMissing } from './missing'

const OURS = 'NODE_THRONGED'

/** `process` in a worker, a child process in the master. */
export interface Peer extends EventEmitter {
  connected: boolean
  send?(message: object, handle: SendHandle, options: object, done: (error: Error | null) => void): boolean
}

export interface Messages<Message extends { type: string }> {
  /** Resolves to whether the message was written. A peer that has gone is no error: its exit is handled elsewhere. */
  send(peer: Peer, message: Message, handle?: SendHandle): Promise<boolean>
  /** Calls `listener` with each message of that type. A type that nobody listens for is passed over. */
  on<Type extends Message['type']>(
    peer: Peer,
    type: Type,
    listener: (message: Extract<Message, { type: Type }>, handle?: SendHandle) => void,
  ): void
}

export function messages<Message extends { type: string }>(): Messages<Message> {
  const byPeer = new WeakMap<Peer, EventEmitter>()
  return {
    send: (peer, message, handle) => write(peer, { cmd: OURS, ...message }, handle),
    on(peer, type, listener) {
      const byType = byPeer.get(peer) ?? emitterFor(peer)
      byPeer.set(peer, byType.on(type, listener))
    },
  }
}

/** Sends a message of `node:cluster`'s own protocol. */
export function sendAsNode(peer: Peer, message: object, handle?: SendHandle): void {
  void write(peer, { cmd: 'NODE_CLUSTER', ...message }, handle)
}

function write(peer: Peer, message: object, handle: SendHandle): Promise<boolean> {
  return new Promise((resolve) => {
    if (!peer.connected) resolve(false)
    else peer.send?.(message, handle, {}, (error) => resolve(!error))
  })
}

function emitterFor(peer: Peer): EventEmitter {
  const byType = new EventEmitter()
  const receive = (message: { cmd: string; type: string } | null, handle?: SendHandle): boolean =>
    message?.cmd === OURS && byType.emit(message.type, message, handle)
  peer.on('internalMessage', receive)
  // In a worker not on `process`, whose `message` listeners are the app's.
  const ordinary: EventEmitter | undefined = peer === process ? cluster.worker : peer
  ordinary?.on('message', (message, handle) => {
    if (receive(message, handle))
      warnOfMissing('the event internalMessage', "the app's message listeners see thronged's own messages")
  })
  return byType
}
