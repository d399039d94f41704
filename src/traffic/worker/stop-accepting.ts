// Runs in a worker: lets go of a listening socket without resetting the clients in its queue.
import type { Server } from 'node:net'
import { afterPoll, now } from '../../kit/clock'
import { holdConnections, type ListenHandle, listenHandleOf, prepareCloseBehind, StandIn } from '../../node/listen'

/** In milliseconds: about one turn of an idle event loop. */
const FRESH_LOOK = 0.05

/**
 * Closing a socket's last descriptor resets the connections in its queue. So this takes them until none has come for
 * `quiet`, and serves them only after the close, so that their clients cannot refill the queue.
 */
export async function closeWhenEmpty(
  handle: ListenHandle,
  close: () => void,
  quiet: number,
  limit: number,
): Promise<void> {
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
  // The socket goes first: `close` has yet to be compiled, and a client that connects meanwhile is reset.
  if (handle instanceof StandIn) handle.socket.close()
  close()
  serve()
}

/**
 * Stops a server from accepting, though it looks open until the app closes it, which `onClose` hears. With `queue`, this
 * may be the socket's last descriptor.
 */
export async function stopAccepting(
  server: Server,
  onClose: () => void,
  queue?: { quiet: number; linger: number },
): Promise<void> {
  const handle = listenHandleOf(server)
  if (!handle) return
  const close = prepareCloseBehind(server, handle, onClose)
  if (queue) await closeWhenEmpty(handle, close, queue.quiet, queue.linger)
  else close()
}
