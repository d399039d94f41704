// Runs in a worker: closes a listening socket without resetting the clients in the kernel's queue.
import { afterPoll, now } from '../../kit/clock'

/** In milliseconds: about one turn of an idle event loop. */
const IDLE_TURN = 0.05

export interface QueueTimes {
  /** The socket is closed when no client has come for this long. */
  quiet: number
  /** Or after this long in all. */
  limit: number
}

/**
 * Closing a socket's last descriptor resets the connections in its queue, so this waits until `accepted()`, the number
 * taken from it so far, has stopped growing. Serve them only afterwards, or their clients will refill the queue.
 */
export async function closeWhenEmpty(
  socket: { close(): unknown },
  accepted: () => number,
  { quiet, limit }: QueueTimes,
): Promise<void> {
  const deadline = now() + limit
  for (let before = -1; before < accepted() && now() < deadline; ) {
    before = accepted()
    await afterPoll(quiet)
  }
  // The app's code may have run since that poll, and a client connected meanwhile. So close only at the end of a turn
  // of the event loop that was short and accepted nothing.
  for (let isEmpty = false; !isEmpty && now() < deadline + quiet; ) {
    const before = accepted()
    const began = now()
    await new Promise(setImmediate)
    isEmpty = accepted() === before && now() - began < IDLE_TURN
  }
  socket.close()
}
