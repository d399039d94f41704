// Runs in a worker: gets listening sockets from the master, and lets go of them.
import type { Server } from 'node:net'
import { resolve } from 'node:path'
import { afterPoll, now } from '../../kit/clock'
import {
  afterClose,
  announceListening,
  closeBehind,
  holdConnections,
  type ListenHandle,
  listenHandleOf,
  provideSockets,
  ticketsOf,
  useTickets,
} from '../../node/listen'
import { type Order, orders, reports, SOCKETS_VARIABLE } from '../protocol'

/** How long a closed server's last connections may delay the release of its socket. */
const RELEASE_WAIT = 1000
/** In milliseconds: about one turn of an idle event loop. */
const FRESH_LOOK = 0.05

/** Makes `server.listen()` ask our master, which keeps the socket open between workers, instead of Node's. */
export function useDirectSockets(): void {
  if (process.env[SOCKETS_VARIABLE] !== 'direct') return
  const waiting = new Map<string, (reply: Extract<Order, { type: 'bound' }>, handle?: ListenHandle) => void>()
  const held = new Set<string>()
  const closed = new Set<string>()
  const releaseClosed = (): void => {
    for (const key of closed) void reports.send(process, { type: 'release', key })
    closed.clear()
  }

  orders.receive(process, (message, handle) => {
    if (message.type === 'bound') waiting.get(message.key)?.(message, handle as ListenHandle | undefined)
  })

  provideSockets((server, asked, done, askNode) => {
    // UDP has no queue of connections to keep.
    if (typeof asked.addressType === 'string') return askNode()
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
      if (tickets) useTickets(server, tickets)
      afterClose(handle, () => {
        held.delete(key)
        closed.add(key)
        // `server.close(() => process.exit(1))` is a crash, not a release: the worker must outlive the close.
        server.once('close', () => setImmediate(releaseClosed))
        setTimeout(releaseClosed, RELEASE_WAIT).unref()
      })
      done(0, handle)
      if (listenHandleOf(server) === handle) announceListening(server, query)
    })
    void reports.send(process, { type: 'bind', key, query, tickets: ticketsOf(server) })
  })
}

/**
 * Closing a socket's last descriptor resets the connections in its queue. So this takes them until none has come for
 * `quiet`, and serves them only after the close, so that their clients cannot refill the queue.
 */
async function closeWhenEmpty(handle: ListenHandle, close: () => void, quiet: number, limit: number): Promise<void> {
  const { taken, serve } = holdConnections(handle)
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
  serve()
}

/** Stops a server from accepting, though it still looks open. With `queue`, this may be the socket's last descriptor. */
export async function stopAccepting(server: Server, queue?: { quiet: number; linger: number }): Promise<void> {
  const handle = listenHandleOf(server)
  if (!handle) return
  const close = (): void => closeBehind(server, handle)
  if (queue) await closeWhenEmpty(handle, close, queue.quiet, queue.linger)
  else close()
}
