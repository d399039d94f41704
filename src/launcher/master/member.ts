// Runs in the master: a worker process, as the pool and a successor know it.
import type { Served } from './served'

export interface Member {
  readonly id: number
  readonly slot: number
  /** When it became ready, if it has. */
  readonly readyAt: number | undefined
  /** Once it is ready: what it has served. While it is its slot's worker, this is the slot's record. */
  readonly record: Served | undefined
  /** Whether there is any sign that it is stopping or dead. */
  readonly isLeaving: boolean
  /** Whether it has closed a port of its slot's record, or has closed a socket since it got ready and so has fewer. */
  readonly isShortOfSockets: boolean
}
