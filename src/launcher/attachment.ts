// All that the launcher knows of ports and connections: one interface a side, which `traffic/` implements.
import type { Worker } from 'node:cluster'
import type { Cluster, Self, StopCause } from '../contract'

/** What a worker listens on. */
export interface Listening {
  sockets: number
  /** Those of its sockets that are known by their TCP port or their path. A worker of version 1.0 names none. */
  ports: readonly (number | string)[]
}

/** On which of the cluster's addresses a new worker takes no clients until it is ready. */
export type Hold = 'always' | 'while another serves'

export interface MasterTraffic extends Pick<Cluster, 'share'> {
  /** Tells `listener` what a worker listens on, whenever that changes. */
  onSockets(worker: Worker, listener: (listening: Listening) => void): void
  /** Keeps clients from a new worker until it is ready. */
  hold(worker: Worker, when: Hold): void
  ready(worker: Worker): void
  /** The worker no longer serves. What it listened on is kept for its replacement. */
  left(worker: Worker): void
  /** Why the worker could not listen, where the other workers were in its way. */
  conflictOf(worker: Worker): string | undefined
  /** Closes the sockets that were kept for a replacement, and that no worker has asked for. */
  closeUnused(): void
  stop(): void
}

export interface WorkerTraffic extends Pick<Self, 'onServer' | 'keepConnections' | 'connections' | 'requests'> {
  /** Calls `action` once every `listen()` so far has succeeded or failed. */
  afterListens(action: () => void): void
  /** How many requests have no whole response yet, in words such as `2 requests`, or '' for none. */
  openRequests(): string
  /** Tells the master that this worker is leaving, and each client from now on that its connection is ending. */
  beginDrain(cause: StopCause): Drain
}

/**
 * The steps that a worker's stop takes with its servers. Those that wait also close the connections that fall idle, and
 * wait for the unanswered requests whose client has left, until `closeEndless`.
 */
export interface Drain {
  /** Closes the sockets, though the servers still look open to the app. Where the cluster ends, it first empties their queues. */
  stopAccepting(): Promise<void>
  /** Resolves when the HTTP connections have ended, or after `limit`. */
  untilAnswered(limit?: number): Promise<void>
  /** Resolves when no connection is left. */
  untilNoConnections(): Promise<void>
  /** Waits until no connection is left, and closes the servers that the app has not. */
  closeServers(): Promise<void>
  /** Resolves when all servers are closed, to how many there were. */
  untilServersClosed(): Promise<number>
  /** Closes the connections that would never end by themselves, and returns how many. */
  closeEndless(): number
}
