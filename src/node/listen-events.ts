// Runs in a worker: sees every server of the process listen.
import { subscribe } from 'node:diagnostics_channel'
import type { Server } from 'node:net'

/** `onAsk` hears each call of `listen()`, and `onListen` each success, before the app's own listeners do. */
export function watchListens(
  onAsk: (server: Server, options: ListenOptions) => void,
  onListen: (server: Server) => void,
): void {
  subscribe('tracing:net.server.listen:asyncStart', (message) => {
    const { server, options } = message as { server: Server; options: ListenOptions }
    onAsk(server, options)
  })
  subscribe('tracing:net.server.listen:asyncEnd', (message) => onListen((message as { server: Server }).server))
}

export interface ListenOptions {
  port?: unknown
  host?: unknown
  path?: unknown
  exclusive?: unknown
  reusePort?: unknown
}
