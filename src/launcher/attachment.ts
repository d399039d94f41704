// All that the launcher knows of ports and connections: one interface a side, which `traffic/` implements.
import type { Worker } from 'node:cluster'
import type { Cluster, Self } from '../contract'

export interface MasterTraffic extends Pick<Cluster, 'share' | 'isServing'> {
  /** Follows a new worker, which is expected to listen wherever its `predecessor` did. */
  watch(worker: Worker, predecessor: Worker | undefined, trial: Trial | undefined, onProgress: Progress): Readiness
  /** The worker no longer serves. What it listened on is kept for its replacement. */
  left(worker: Worker): void
  /** No slot waits for a worker, so nothing needs to be kept for one. */
  filled(): void
  stop(): void
}

type Progress = (becameReady: boolean) => void

/** Marks a worker that is to take over from one that still serves. It is not ready until `check` resolves to true. */
export interface Trial {
  check?: (() => Promise<boolean>) | undefined
}

export interface Readiness {
  /** Whether it has got through its boot for certain. */
  readonly hasBooted: boolean
  /** Whether it has run only briefly, and shown no sign of serving. */
  readonly isShortLived: boolean
  /**
   * Whether a worker that has failed never got past its boot, though it was presumed ready: its function had not
   * returned, or it `repeats` the error of the worker that failed before it.
   */
  failedAtBoot(repeats: boolean): boolean
  add(news: { booted?: boolean; running?: boolean; declared?: boolean }): void
}

export interface WorkerTraffic extends Pick<Self, 'onServer' | 'keepConnections' | 'connections'> {
  /** Runs the app's function, and follows what it listens on. */
  boot(main: () => unknown): Promise<unknown>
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
