// Runs in a worker: gets listening sockets from the master, and lets go of them.
// The worker's only use of Node's undocumented listening internals is here.
import cluster from 'node:cluster'
import type { Server } from 'node:net'
import { resolve } from 'node:path'
import { receive, SOCKETS_VARIABLE, type SocketQuery, send, type ToWorker } from '../channel'
import { afterPoll, now } from '../kit/clock'

interface Handle {
  close(...args: unknown[]): unknown
  onconnection?(...args: unknown[]): void
}

interface Listener extends Server {
  _handle?: Handle | null
  _getServerData?(): unknown
  _setServerData?(data: unknown): void
}

type GetServer = (server: Listener, query: SocketQuery, done: (errno: number, handle?: Handle) => void) => void

/** How long a closed server's last connections may delay the release of its socket. */
const RELEASE_WAIT = 1000
/** In milliseconds: about one turn of an idle event loop. */
const FRESH_LOOK = 0.05

/** Makes `server.listen()` ask our master, which keeps the socket open between workers, instead of Node's. */
export function useDirectSockets(): void {
  const internals = cluster as { _getServer?: GetServer }
  const nodeGetServer = internals._getServer
  if (process.env[SOCKETS_VARIABLE] !== 'direct' || !nodeGetServer) return
  const waiting = new Map<string, (reply: Extract<ToWorker, { type: 'bound' }>, handle?: Handle) => void>()
  const held = new Set<string>()
  const closed = new Set<string>()
  const releaseClosed = (): void => {
    for (const key of closed) void send(process, { type: 'release', key })
    closed.clear()
  }

  receive<ToWorker>(process, (message, handle) => {
    if (message.type === 'bound') waiting.get(message.key)?.(message, handle as Handle | undefined)
  })

  internals._getServer = (server, asked, done) => {
    // UDP has no queue of connections to keep.
    if (typeof asked.addressType === 'string') return nodeGetServer.call(cluster, server, asked, done)
    const isPath = asked.port === -1 && asked.address && !asked.address.startsWith('\0')
    const query = { ...asked, address: isPath ? resolve(asked.address as string) : asked.address }
    // The index tells a worker's second listen(0) from its first.
    const keyAt = (index: number): string => [query.address, query.port, query.addressType, query.fd, index].join(':')
    let index = 0
    while (held.has(keyAt(index))) index++
    const key = keyAt(index)
    held.add(key)
    closed.delete(key)
    releaseClosed()

    waiting.set(key, ({ errno, tickets }, handle) => {
      waiting.delete(key)
      if (!handle) {
        held.delete(key)
        return done(errno)
      }
      if (tickets) server._setServerData?.(tickets)
      afterClose(handle, () => {
        held.delete(key)
        closed.add(key)
        // `server.close(() => process.exit(1))` is a crash, not a release: the worker must outlive the close.
        server.once('close', () => setImmediate(releaseClosed))
        setTimeout(releaseClosed, RELEASE_WAIT).unref()
      })
      done(0, handle)
      if (server._handle === handle) announce(server, query)
    })
    void send(process, { type: 'bind', key, query, tickets: server._getServerData?.() })
  }
}

/** Has Node emit its own `listening` events in the master. */
function announce(server: Server, query: SocketQuery): void {
  const address = server.address()
  const port = (typeof address === 'object' && address?.port) || query.port
  if (cluster.worker) Object.assign(cluster.worker, { state: 'listening' })
  process.send?.({ cmd: 'NODE_CLUSTER', act: 'listening', ...query, port }, undefined, undefined, () => {})
}

function afterClose(handle: Handle, action: () => void): void {
  const { close } = handle
  handle.close = (...args) => {
    close.apply(handle, args)
    action()
  }
}

/** Calls `action` when a listening server stops accepting, which can be long before its `close` event. */
export function onceNotAccepting(server: Listener, action: () => void): void {
  if (server._handle) afterClose(server._handle, action)
}

/**
 * Closing a socket's last descriptor resets the connections in its queue. So this takes them until none has come for
 * `quiet`, and serves them only after the close, so that their clients cannot refill the queue.
 */
async function closeWhenEmpty(handle: Handle, close: () => void, quiet: number, limit: number): Promise<void> {
  const accept = handle.onconnection
  const taken: unknown[][] = []
  handle.onconnection = (...args) => void taken.push(args)
  const deadline = now() + limit
  for (let before = -1; before < taken.length && now() < deadline; ) {
    before = taken.length
    await afterPoll(quiet)
  }
  // Other work may have run since the queue was seen empty. Close only right after a look that nothing followed.
  for (let fresh = false; !fresh && now() < deadline + quiet; ) {
    const before = taken.length
    const lookedAt = now()
    await new Promise(setImmediate)
    fresh = before === taken.length && now() - lookedAt < FRESH_LOOK
  }
  close()
  for (const args of taken) accept?.apply(handle, args)
}

/**
 * Closes a server's socket behind its back: the server still looks open, so the app's own `close()` succeeds.
 * With `queue`, this may be the socket's last descriptor.
 */
export async function stopAccepting(server: Listener, queue?: { quiet: number; limit: number }): Promise<void> {
  const handle = server._handle
  if (!handle) return
  const address = server.address()
  const getsockname = (out: object): number => {
    Object.assign(out, address)
    return 0
  }
  const standIn = { close() {}, ref() {}, unref() {}, ...(typeof address === 'object' && { getsockname }) }
  const close = (): void => {
    if (server._handle !== handle) return
    handle.close()
    server._handle = standIn
  }
  if (queue) await closeWhenEmpty(handle, close, queue.quiet, queue.limit)
  else close()
}
