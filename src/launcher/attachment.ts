// All that the launcher knows of ports and connections: one interface a side, which `traffic/` implements.
import type { Worker } from 'node:cluster'
import type { Cluster, Self } from '../contract'

export interface MasterTraffic extends Pick<Cluster, 'share'> {
  /**
   * Follows a new worker. `onListening` hears on how many sockets it listens, whenever that changes. One that is `held`
   * takes no connection until it is ready.
   */
  watch(worker: Worker, onListening: (sockets: number) => void, held: boolean): void
  ready(worker: Worker): void
  /** The worker no longer serves. What it listened on is kept for its replacement. */
  left(worker: Worker): void
  /** Every worker has asked for all the sockets that it is going to. */
  settled(): void
  stop(): void
}

export interface WorkerTraffic extends Pick<Self, 'onServer' | 'keepConnections' | 'connections'> {
  /** Calls `action` once every `listen()` so far has had its answer. */
  whenAnswered(action: () => void): void
  /** Has the master explain an error that this worker dies of, if it concerns an address. */
  explain(error: unknown): void
  /** Tells clients, from now on, that their connection is ending. */
  beginDrain(): Drain
}

/** The steps that a worker's stop takes with its servers. */
export interface Drain {
  readonly hadServers: boolean
  /** With `emptyQueue` this worker may be the last on its sockets, so it first takes the connections that wait there. */
  stopAccepting(emptyQueue: boolean): Promise<void>
  /** Closes connections as they fall idle, and resolves when those that remain are the app's to end. */
  answered(): Promise<void>
  /** Resolves when no connection is left. */
  finished(): Promise<void>
  /** Closes the connections that would never end by themselves. */
  closeEndless(why: 'crash' | 'grace'): void
  closeServers(): Promise<void>
  closedByApp(): Promise<void>
  /** Warns if the app closes a server so long from now that it probably meant to keep serving. */
  warnOfLateClose(unless: () => boolean): void
  /** Whether a `listen()` is now part of the app's cleanup, and no longer of a boot that the stop has overtaken. */
  allowListen(allowed: boolean): void
}
