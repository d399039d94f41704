// The times of a stop, in milliseconds, each with its reason.

export interface StopTimes {
  /** An idle connection stays open this long, in case a request is on its way. */
  linger: number
  /** The most time for a step that is usually instant: an answer of the master's, emptying a queue, the last writes. */
  step: number
  /** The app's handler runs this long after the stop began at the latest, since it may be what ends a stream. */
  handlerBy: number
  /** But the drain always gets this long before the handler: a whole linger, and time to close what lingered. */
  leastDrain: number
  /** A socket is closed after this pause in new connections. Slot 0 waits longest, so that it closes last. */
  quiet: number
  /** Connections that never end are closed this long before grace does, which is then the hooks' time. */
  hooks: number
  /** The most time for the work that `beforeExit` listeners start. */
  beforeExit: number
  /** A worker that has crashed exits this long before grace ends, ahead of the master's SIGKILL. */
  beforeKill: number
  /** An app that closes a server this long after its handler began probably meant to keep serving. */
  lateClose: number
}

export function stopTimes(grace: number, slot = 0): StopTimes {
  // Most of a short grace is left to the app.
  const linger = Math.min(500, grace / 5)
  return {
    linger,
    step: linger,
    handlerBy: 2 * linger,
    leastDrain: 1.2 * linger,
    quiet: Math.min(slot === 0 ? 50 : 10, linger / 4),
    hooks: Math.min(5000, grace / 5),
    beforeExit: 5000,
    beforeKill: Math.min(100, grace / 20),
    lateClose: 1000,
  }
}

/** When an idle worker is killed in a stop: however short grace is, it needs a moment to exit. A busy one gets just grace. */
export function killTime(grace: number): number {
  return Math.max(grace, 500)
}

export const MASTER_TIMES = {
  /** After the app's own disconnect, no platform is waiting, so its requests get this long before grace begins. */
  ownDisconnect: 60_000,
  /** One Ctrl-C can arrive twice, through `npm start`. Only a SIGINT this much later counts as a second one, and kills the workers. */
  secondInterrupt: 1000,
  /** The `onStop` hooks get what is left of grace, within these bounds. */
  hooks: { least: 1000, most: 5000 },
  /** Time to run out of work, and fire `beforeExit`, for a master whose grace is already spent. */
  toExit: 100,
}
