// Runs in a worker: the handle by which a server listens.
// Undocumented: a server's `_handle` and `_connections`, and the methods and fields of a handle.
import type { Server } from 'node:net'
import { handleForBun } from './bun'
import { warnOfMissing } from './missing'

export interface ListenHandle {
  close(...args: unknown[]): unknown
  onconnection?(...args: unknown[]): void
}

/** A listening socket, as it comes from the master. */
export interface SharedSocket extends ListenHandle {
  readonly fd: number
  listen(backlog: number): number
  ref(): void
  unref(): void
  getsockname?(out: object): number
  readStart?(): number
  readStop?(): number
}

/** A connection that has been accepted, and that no server has yet. */
export interface AcceptedHandle {
  /** Below 0 once it is closed. */
  readonly fd: number
  readonly bytesRead?: number
  /** Whether its server reads from it, which one with `pauseOnConnect` does not. */
  readonly reading?: boolean
}

interface Internal extends Server {
  _handle?: ListenHandle | null
  _connections?: number
  dropMaxConnection?: boolean
}

export function listenHandleOf(server: Internal): ListenHandle | undefined {
  const handle = server._handle ?? undefined
  if (!handle && server.listening) warnOfMissing('server._handle', 'a stopping worker accepts until its server closes')
  return handle && 'stop' in handle ? handleForBun(server, handle as { stop(): unknown }) : handle
}

/** Calls `action` when a listening socket is closed, which can be long before its server's `close` event. */
export function afterClose(handle: ListenHandle | undefined, action: () => void): void {
  if (typeof handle?.close !== 'function') return
  const { close } = handle
  handle.close = (...args) => {
    close.apply(handle, args)
    action()
  }
}

/** Has `listener` called with each connection. A failed accept is passed over, as Node's master does. */
export function onClient(socket: ListenHandle, listener: (client: AcceptedHandle) => void): void {
  socket.onconnection = (errno, client) => errno || listener(client as AcceptedHandle)
}

/** Returns a function that hands a connection to the server which listens by `handle` now. */
export function connectionListenerOf(handle: ListenHandle): (client: AcceptedHandle) => void {
  const { onconnection } = handle
  return (client) => onconnection?.call(handle, 0, client)
}

/**
 * Leaves new connections in the kernel's queue until the next `socket.listen()`. Returns whether that worked.
 * libuv has no call for this, but it polls a listening socket with the same watcher that `readStop()` turns off.
 */
export function pauseAccepting(socket: SharedSocket): boolean {
  if (socket.readStart?.() === 0 && socket.readStop?.() === 0) return true
  warnOfMissing('readStop() on a listening socket', 'a worker takes connections even when it has no room for them')
  return false
}

/** Whether a server waits for the first bytes of a connection. Under TLS the handle cannot tell them from the handshake's. */
export function awaitsFirstBytes(client: AcceptedHandle, server: Server): boolean {
  return client.reading === true && (client.bytesRead === 0 || 'setSecureContext' in server) && client.fd >= 0
}

/**
 * What a server gets in place of its socket, as under Node's round-robin. It reports the TCP `address`, if there is one.
 * Without a `socket`, it stands for one that has been closed.
 */
export function fauxHandle(address: object | undefined, close: () => void, socket?: () => SharedSocket): ListenHandle {
  const handle = {
    close,
    listen: socket && (() => 0),
    ref: () => socket?.().ref(),
    unref: () => socket?.().unref(),
    getsockname: address && ((out: object) => Object.assign(out, address) && 0),
    get fd() {
      return socket?.().fd
    },
  }
  return handle
}

/** Undefined for a Unix socket. */
export function tcpAddressOf(socket: SharedSocket): object | undefined {
  const address = {}
  return socket.getsockname?.(address) === 0 ? address : undefined
}

/** Whether Node would drop the next connection for `maxConnections`, where in a cluster it goes to another worker. */
export function isFull({ maxConnections, _connections, dropMaxConnection }: Internal): boolean {
  // Until Node 21, 0 meant no limit.
  const hasLimit = maxConnections > 0 || (maxConnections === 0 && Number.parseInt(process.versions.node, 10) > 20)
  if (!hasLimit || dropMaxConnection) return false
  if (_connections === undefined) warnOfMissing('server._connections', 'connections over maxConnections are dropped')
  return (_connections ?? -1) >= maxConnections
}

/**
 * Returns a function that closes a server's socket while the server still looks open, so that the app's own `close()`
 * succeeds later, and calls `onClose`. All else is done beforehand, since the close must follow a poll at once.
 */
export function prepareSocketClose(server: Internal, handle: ListenHandle, onClose: () => void): () => void {
  const address = server.address()
  const closedHandle = fauxHandle(typeof address === 'object' ? { ...address } : undefined, onClose)
  return () => {
    if (listenHandleOf(server) !== handle) return
    handle.close()
    server._handle = closedHandle
  }
}
