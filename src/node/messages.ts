// Messages between a master and a worker that the app's `message` listeners never see.
// Undocumented: Node delivers a message whose `cmd` starts with NODE_ as `internalMessage`.
import type { SendHandle } from 'node:child_process'
import type { EventEmitter } from 'node:events'

/** `process` in a worker, a child process in the master. */
export interface Peer extends EventEmitter {
  connected: boolean
  send?(message: object, handle: SendHandle, options: object, done: (error: Error | null) => void): boolean
}

export interface PrivateMessages<Message> {
  /** Resolves to whether the message was written. A peer that has gone is no error: its exit is handled elsewhere. */
  send(peer: Peer, message: Message, handle?: SendHandle): Promise<boolean>
  /** Hears every message of this `cmd`, so a listener must pass over those that it does not know. */
  receive(peer: Peer, listener: (message: Message, handle?: SendHandle) => void): void
}

export function privateMessages<Message extends object>(cmd = 'NODE_THRONGED'): PrivateMessages<Message> {
  return {
    send: (peer, message, handle) =>
      new Promise((resolve) => {
        if (!peer.connected) resolve(false)
        else peer.send?.({ cmd, ...message }, handle, {}, (error) => resolve(!error))
      }),
    receive(peer, listener) {
      peer.on('internalMessage', (message: Message & { cmd: string }, handle?: SendHandle) => {
        if (message.cmd === cmd) listener(message, handle)
      })
    },
  }
}
