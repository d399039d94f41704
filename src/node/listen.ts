// Runs in a worker: stands between a server and its listening socket.
// Undocumented: `cluster._getServer`, a server's `_handle`, `_listen2` and `_connections`, the methods of a handle,
// and the cluster's `listening` message.
import type { SendHandle } from 'node:child_process'
import cluster from 'node:cluster'
import type { Server } from 'node:net'
import type { SocketQuery } from './bind'
import { handleForBun } from './bun'
import { privateMessages } from './messages'

export interface ListenHandle {
  close(...args: unknown[]): unknown
  onconnection?(...args: unknown[]): void
}

interface Internal extends Server {
  _handle?: ListenHandle | null
  _connections?: number
  dropMaxConnection?: boolean
  _listen2?(...args: unknown[]): void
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
  const handle = server._handle ?? undefined
  return handle && 'stop' in handle ? handleForBun(server, handle as { stop(): unknown }) : handle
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
  if (typeof handle?.close !== 'function') return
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

/**
 * Returns what closes a server's socket behind its back: the server still looks open, so the app's own `close()`
 * succeeds. The rest is done beforehand, since a client that connects between a last look and the close is reset.
 */
export function prepareCloseBehind(server: Internal, handle: ListenHandle, onClose: () => void): () => void {
  const address = server.address()
  const getsockname = (out: object): number => {
    Object.assign(out, address)
    return 0
  }
  const standIn = { close: onClose, ref() {}, unref() {}, ...(typeof address === 'object' && { getsockname }) }
  return () => {
    if (listenHandleOf(server) !== handle) return
    handle.close()
    server._handle = standIn
  }
}

/** A connection that nobody has read from. */
export type Client = SendHandle & { close(): void }

/** A listening socket, as it comes from the master. */
export interface SharedSocket extends ListenHandle {
  readonly fd: number
  listen(backlog: number): number
  ref(): void
  unref(): void
  getsockname?(out: object): number
}

/** Starts to accept, and returns an errno on failure. A failed accept is passed over, as Node's master does. */
export function acceptFrom(socket: SharedSocket, backlog: number | undefined, take: (client: Client) => void): number {
  socket.onconnection = (errno, client) => errno || take(client as Client)
  return socket.listen(backlog || 511)
}

/** What a server gets instead of its socket, as under Node's own distribution, so that the socket can be changed. */
export class StandIn implements ListenHandle {
  /** Set by Node. */
  onconnection: (errno: unknown, client: unknown) => void = () => {}
  readonly getsockname: ((out: object) => number) | undefined

  constructor(
    public socket: SharedSocket,
    readonly close: () => void,
  ) {
    const name = {}
    const errno = socket.getsockname?.(name)
    if (errno !== undefined) this.getsockname = (out) => Object.assign(out, name) && errno
  }

  get fd(): number {
    return this.socket.fd
  }

  listen(): number {
    return 0
  }

  ref(): void {
    this.socket.ref()
  }

  unref(): void {
    this.socket.unref()
  }

  arrive(client: Client): void {
    this.onconnection(0, client)
  }

  /** Once the server listens: sends arrivals to `screen`, and returns what hands one to the server. */
  screenWith(screen: (client: Client) => void): (client: Client) => void {
    const { onconnection } = this
    this.onconnection = (_errno, client) => screen(client as Client)
    return (client) => onconnection.call(this, 0, client)
  }
}

/** Whether Node would drop the next connection for `maxConnections`, where in a cluster it goes to another worker. */
export function isFull({ maxConnections, _connections = 0, dropMaxConnection }: Internal): boolean {
  // Until Node 21, 0 meant no limit.
  const hasLimit = maxConnections > 0 || (maxConnections === 0 && Number.parseInt(process.versions.node, 10) > 20)
  return hasLimit && _connections >= maxConnections && !dropMaxConnection
}

/**
 * With `reusePort` each worker would bind a socket of its own, whose queue is reset when it closes. This has the
 * server's next `listen()` ask for a socket like any other.
 */
export function shareReusedPort(server: Internal): void {
  const { _listen2: listen } = server
  if (!listen) return
  server._listen2 = (...args) => {
    server._listen2 = listen
    const [address, port, addressType, backlog, , flags] = args
    if (server._handle) return listen.apply(server, args)
    const query = { address, port, addressType, backlog, flags } as SocketQuery
    const attemptId = Reflect.get(server, '_listeningId')
    ;(cluster as unknown as { _getServer: GetServer })._getServer(server, query, (errno, handle) => {
      // It was closed meanwhile.
      if (Reflect.get(server, '_listeningId') !== attemptId) return void handle?.close()
      // Without a handle Node binds by itself, and reports the failure in its own words.
      if (!errno) server._handle = handle ?? null
      listen.apply(server, args)
    })
  }
}

/**
 * For a server that binds by itself, as with `exclusive`: if its next `listen()` finds the address in use, and `free`
 * resolves to true, it tries once more before the app hears of it.
 */
export function retryWhenFreed(server: Internal, free: () => Promise<unknown>): void {
  const { _listen2: listen, emit } = server
  if (!listen) return
  server._listen2 = (...args) => {
    server._listen2 = listen
    listen.apply(server, args)
    if (server._handle) return
    const attemptId = Reflect.get(server, '_listeningId')
    server.emit = (event: string, ...details: unknown[]) => {
      const tell = (): boolean => Reflect.apply(emit, server, [event, ...details])
      if (event === 'error') server.emit = emit
      if (event !== 'error' || Object(details[0]).code !== 'EADDRINUSE') return tell()
      const retry = (): unknown => Reflect.get(server, '_listeningId') === attemptId && listen.apply(server, args)
      void free().then((freed) => process.nextTick(freed ? retry : tell))
      return true
    }
  }
}
