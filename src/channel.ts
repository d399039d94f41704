// What master and worker say to each other.
import type { SendHandle } from 'node:child_process'
import type { EventEmitter } from 'node:events'

/** Node delivers a `cmd` that starts with NODE_ as `internalMessage`, which the app's listeners never see. */
const CMD = 'NODE_THRONGED'

/** Set for each worker that the master forks, to how it gets its sockets. */
export const SOCKETS_VARIABLE = 'THRONGED_SOCKETS'

/** What Node asks for when a server listens. */
export interface SocketQuery {
  address: string | null
  port: number | null
  addressType: number | string | null
  fd?: number
  flags?: number
  readableAll?: boolean
  writableAll?: boolean
}

type PluginMessage = { type: 'plugin'; name: string; body: unknown }

export type ToMaster =
  | PluginMessage
  | { type: 'hello' | 'booted' | 'ready' | 'leaving' }
  | { type: 'listening' | 'connections'; count: number }
  | { type: 'crash' | 'inUse'; reason: string }
  | { type: 'bind'; key: string; query: SocketQuery; tickets: unknown }
  | { type: 'release'; key: string }

export type ToWorker =
  | PluginMessage
  | { type: 'stop'; cause: 'stop' | 'retire' | 'orphan'; signal: NodeJS.Signals }
  | { type: 'heard' }
  | { type: 'shed'; count: number }
  | { type: 'bound'; key: string; errno: number; tickets: unknown }

/** `process` in a worker, a child process in the master. */
interface Peer extends EventEmitter {
  connected: boolean
  send?(message: object, handle: SendHandle, options: object, done: (error: Error | null) => void): boolean
}

/** Resolves to whether the message was written. A peer that has gone is no error: its exit is handled elsewhere. */
export function send(peer: Peer, message: ToMaster | ToWorker, handle?: SendHandle): Promise<boolean> {
  return new Promise((resolve) => {
    if (!peer.connected) resolve(false)
    else peer.send?.({ cmd: CMD, ...message }, handle, {}, (error) => resolve(!error))
  })
}

export function receive<Message>(peer: Peer, listener: (message: Message, handle?: SendHandle) => void): void {
  peer.on('internalMessage', (message: Message & { cmd: string }, handle?: SendHandle) => {
    if (message.cmd === CMD) listener(message, handle)
  })
}
