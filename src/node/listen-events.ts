// Runs in a worker: sees every server of the process listen.
// Undocumented: nothing, but the tracing channel is experimental.
import { subscribe } from 'node:diagnostics_channel'
import { Server } from 'node:net'
import { attempt } from '../kit/attempt'
import { warnOfMissing } from './missing'

export interface ListenOptions {
  port?: unknown
  host?: unknown
  path?: unknown
  exclusive?: unknown
  reusePort?: unknown
}

/**
 * `onCall` hears each call of `listen()`, and `onListening` each success, before the app's own listeners do. Give the
 * function that this returns any server that is known to be about to listen, in case the channel has not told of it.
 */
export function watchListens(
  onCall: (server: Server, options: ListenOptions) => void,
  onListening: (server: Server) => void,
): (server: Server) => void {
  const traced = new WeakSet<Server>()
  let probe: Server | undefined
  subscribe('tracing:net.server.listen:asyncStart', (message) => {
    const { server, options } = message as { server: Server; options: ListenOptions }
    traced.add(server)
    if (server !== probe) onCall(server, options)
  })
  subscribe('tracing:net.server.listen:asyncEnd', (message) => onListening((message as { server: Server }).server))

  return (server) => {
    if (traced.has(server)) return
    onCall(server, {})
    // A `listen()` with a host looks that up first, so it may be older than the subscription. One with no address shows
    // whether the channel works: it is traced, and then throws.
    probe = new Server()
    attempt(() => probe?.listen({}))
    if (traced.has(probe)) return
    warnOfMissing(
      'the tracing channel net.server.listen',
      'a server with exclusive or a handle of its own is not drained',
    )
    server.prependOnceListener('listening', () => onListening(server))
  }
}
