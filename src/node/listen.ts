// Runs in a worker: stands between a server and its listening socket.
// Undocumented: `cluster._getServer`, a server's `_handle` and TLS data, and the cluster's `listening` message.
import cluster from 'node:cluster'
import type { Server } from 'node:net'
import type { SocketQuery } from './bind'
import { privateMessages } from './messages'

export interface ListenHandle {
  close(...args: unknown[]): unknown
  onconnection?(...args: unknown[]): void
}

interface Internal extends Server {
  _handle?: ListenHandle | null
  _getServerData?(): unknown
  _setServerData?(data: unknown): void
}

export type Answer = (errno: number, handle?: ListenHandle) => void
type GetServer = (server: Server, query: SocketQuery, answer: Answer) => void

/** Has `provide` answer each `listen()` that Node would ask its master for. Returns whether that is possible here. */
export function provideSockets(provide: (...args: [...Parameters<GetServer>, askNode: () => void]) => void): boolean {
  const internals = cluster as { _getServer?: GetServer }
  const getServer = internals._getServer
  if (!getServer) return false
  internals._getServer = (...args) => provide(...args, () => getServer.apply(cluster, args))
  return true
}

export function listenHandleOf(server: Internal): ListenHandle | undefined {
  return server._handle ?? undefined
}

/** A TLS server's ticket keys, in a form that can be sent. */
export function ticketsOf(server: Internal): unknown {
  return server._getServerData?.()
}

export function useTickets(server: Internal, tickets: unknown): void {
  server._setServerData?.(tickets)
}

/** Has Node emit its own `listening` events in the master. */
export function announceListening(server: Server, query: SocketQuery): void {
  const address = server.address()
  const port = (typeof address === 'object' && address?.port) || query.port
  if (cluster.worker) Object.assign(cluster.worker, { state: 'listening' })
  void privateMessages('NODE_CLUSTER').send(process, { act: 'listening', ...query, port })
}

/** Calls `action` when a listening socket is closed, which can be long before its server's `close` event. */
export function afterClose(handle: ListenHandle | undefined, action: () => void): void {
  if (!handle) return
  const { close } = handle
  handle.close = (...args) => {
    close.apply(handle, args)
    action()
  }
}

/** Keeps new connections from the server. `serve` hands over those that were taken meanwhile. */
export function holdConnections(handle: ListenHandle): { readonly taken: readonly unknown[]; serve(): void } {
  const accept = handle.onconnection
  const taken: unknown[][] = []
  handle.onconnection = (...args) => void taken.push(args)
  return {
    taken,
    serve() {
      for (const args of taken) accept?.apply(handle, args)
    },
  }
}

/** Closes a server's socket behind its back: the server still looks open, so the app's own `close()` succeeds. */
export function closeBehind(server: Internal, handle: ListenHandle): void {
  if (server._handle !== handle) return
  const address = server.address()
  const getsockname = (out: object): number => {
    Object.assign(out, address)
    return 0
  }
  const standIn = { close() {}, ref() {}, unref() {}, ...(typeof address === 'object' && { getsockname }) }
  handle.close()
  server._handle = standIn
}
