// All that the launcher knows of ports and connections: one interface a side, which `traffic/` implements.
import type { Worker } from 'node:cluster'
import type { Cluster, Self, StopCause } from '../contract'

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
  /** Calls `action` once every `listen()` so far has succeeded or failed. */
  afterListens(action: () => void): void
  /** How many requests have no whole response yet, in words such as `2 requests`, or '' for none. */
  openRequests(): string
  /** Tells the master that this worker is leaving, and each client from now on that its connection is ending. */
  beginDrain(cause: StopCause): Drain
}

/** The steps that a worker's stop takes with its servers. Those that wait also close the connections that fall idle. */
export interface Drain {
  /** Closes the sockets, though the servers still look open to the app. Where the cluster ends, it first empties their queues. */
  stopAccepting(): Promise<void>
  /** Resolves when the HTTP connections have ended, or after `limit`. */
  answered(limit?: number): Promise<void>
  /** Resolves when no connection is left. */
  finished(): Promise<void>
  /** Waits until no connection is left, and closes the servers that the app has not. */
  closeServers(): Promise<void>
  /** Resolves when all servers are closed, to how many there were. */
  closedByApp(): Promise<number>
  /** Closes the connections that would never end by themselves, and returns how many. */
  closeEndless(): number
}
