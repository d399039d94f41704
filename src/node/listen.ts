// Runs in a worker: changes where a server's `listen()` gets its socket from.
// Undocumented: `cluster._getServer`, a server's `_handle`, `_listen2` and `_listeningId`, and the cluster's `listening`
// message.
import cluster from 'node:cluster'
import type { Server } from 'node:net'
import type { ListenHandle } from './listen-handles'
import { sendAsNode } from './messages'
import { warnOfMissing } from './missing'
import type { SocketQuery } from './socket-query'

interface Internal extends Server {
  _handle?: ListenHandle | null
  _listen2?(...args: unknown[]): void
}

const NO_LISTEN2 = 'a server with reusePort or exclusive binds as it would without thronged'

type GetServer = (server: Server, query: SocketQuery, done: (errno: number, handle: ListenHandle) => void) => void

/** A `listen()` that waits for its socket. One of the three functions ends it. */
export interface ListenRequest {
  server: Server
  query: SocketQuery
  succeed(handle: ListenHandle): void
  fail(errno: number): void
  /** Leaves it to Node's round-robin. */
  askNode(): void
}

/** Has `provide` answer each `listen()` that Node would ask its master for. */
export function provideSockets(provide: (request: ListenRequest) => void): void {
  const getServer = Reflect.get(cluster, '_getServer') as GetServer | undefined
  const ours: GetServer = (server, query, done) =>
    provide({
      server,
      query,
      succeed: (handle) => done(0, handle),
      // Node closes the handle of a server that was closed meanwhile, also where there is none.
      fail: (errno) => done(errno, { close() {} }),
      askNode: () => getServer?.call(cluster, server, query, done),
    })
  if (getServer && Reflect.set(cluster, '_getServer', ours)) return
  warnOfMissing('cluster._getServer', "Node's round-robin is used, and a port closes while no worker is up")
}

/** Has Node emit its own `listening` events in the master. */
export function announceListening(server: Server, query: SocketQuery): void {
  const address = server.address()
  const port = (typeof address === 'object' && address?.port) || query.port
  if (cluster.worker) Object.assign(cluster.worker, { state: 'listening' })
  sendAsNode(process, { act: 'listening', ...query, port })
}

/**
 * With `reusePort` each worker would bind a socket of its own, whose queue is reset when it closes. This has the
 * server's next `listen()` ask for a socket like any other.
 */
export function shareReusedPort(server: Internal): void {
  const { _listen2: listen } = server
  if (!listen) return warnOfMissing('server._listen2', NO_LISTEN2)
  server._listen2 = (...args) => {
    server._listen2 = listen
    const [address, port, addressType, backlog, , flags] = args
    if (server._handle || !Reflect.has(cluster, '_getServer')) return listen.apply(server, args)
    const query = { address, port, addressType, backlog, flags } as SocketQuery
    const attemptId = Reflect.get(server, '_listeningId')
    ;(cluster as unknown as { _getServer: GetServer })._getServer(server, query, (errno, handle) => {
      // It was closed meanwhile.
      if (Reflect.get(server, '_listeningId') !== attemptId) return void handle.close()
      // Without a handle Node binds by itself, and reports the failure in its own words.
      if (!errno) server._handle = handle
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
  if (!listen) return warnOfMissing('server._listen2', NO_LISTEN2)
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
