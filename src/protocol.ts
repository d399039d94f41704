// Everything that a master and a worker say to each other, and the environment that the master starts a worker with.
import type { CrashReport } from './node/crash-reports'
import { messages } from './node/messages'
import type { SocketQuery } from './node/socket-query'

/**
 * After an upgrade, a reload puts new workers under the old master. Each side passes over messages and fields that it
 * does not know, so adding one needs no new version: raise this only for a change that the other side would misread.
 * A worker of another version then ends before it listens, and the reload is abandoned with that reason.
 */
export const PROTOCOL = 1
/** Tells a worker its master's version before it does anything. */
export const PROTOCOL_VARIABLE = 'THRONGED_PROTOCOL'
/** Tells a worker how it gets its sockets: `direct` or `round-robin`. */
export const SOCKETS_VARIABLE = 'THRONGED_SOCKETS'
/** A worker reports changes of its kept-alive connections together, this long after the first. */
export const REPORT_DELAY = 100

/** The type of the order to pause accepting. Its text is the one that every released version knows. */
export const PAUSE_ACCEPTING = 'offer'

export type ToMaster =
  /** The worker has reached `throng()`, and hears messages from now on. */
  | { type: 'hello'; protocol?: number }
  /** Its function has returned, or is still `running` after a second, and every `listen()` so far has had its answer. */
  | { type: 'booted'; running?: boolean }
  /** Its function has thrown, and the process lives on, since the app catches that error or listens for it. */
  | ({ type: 'threw' } & CrashReport)
  /** The app has declared itself ready. */
  | { type: 'ready' }
  /**
   * Node's `worker.disconnect()` has closed a server, as it does under round-robin, so the master no longer counts it as
   * serving. Grace and the refork begin only with `leaving`, which follows when its last connection has ended.
   */
  | { type: 'disconnecting' }
  /** It has begun to stop. The master answers `heard`. `byApp` means that the app has disconnected, with no signal. */
  | { type: 'leaving'; byApp?: boolean }
  /** The app's signal handler or a slow `onStop` hook has begun, or the worker has nothing left to do but exit. */
  | { type: 'cleanup'; isRunning: boolean }
  /** With `drains`, the worker answers its requests before it exits. */
  | ({ type: 'crash'; drains?: boolean } & CrashReport)
  /** For `log.once()`. */
  | { type: 'warning'; text: string }
  | { type: 'plugin'; name: string; body: unknown }
  /** How many of its servers listen, and on which ports or paths. */
  | { type: 'listening'; count: number; ports?: (number | string)[] }
  /** How many kept-alive HTTP/1 connections it holds. */
  | { type: 'connections'; count: number }
  /** How many it holds that cannot be shed: WebSockets, HTTP/2 and plain TCP. */
  | { type: 'lasting'; count: number }
  /** In a stop, whenever it changes: how many requests are open, as words such as `2 requests`, or '' for none. */
  | { type: 'requests'; open: string }
  /** A `listen()` has failed with EADDRINUSE. */
  | { type: 'inUse'; reason: string }
  /** Asks for a listening socket. The master answers `bound`. */
  | { type: 'bind'; key: string; query: SocketQuery; tickets: unknown; ownTickets?: boolean }
  /** The app has closed that socket's server. */
  | { type: 'release'; key: string }
  /** Asks the master to close its unused sockets at the `placeOf()` in `key`. The `answer` is whether it had any. */
  | { type: 'question'; ref: number; question: { ask: 'free'; key: string } }

export type ToWorker =
  | { type: 'stop'; cause: 'stop' | 'retire' | 'orphan'; signal: NodeJS.Signals; grace?: number }
  | { type: 'heard' }
  /** After the app's own disconnect, grace waits for the open requests. This is the time now left of it. */
  | { type: 'grace'; left: number }
  | { type: 'plugin'; name: string; body: unknown }
  /** How many kept-alive connections to end. */
  | { type: 'shed'; count: number }
  /** While `count` is above 0, the worker takes only the clients that the others leave waiting. */
  | { type: typeof PAUSE_ACCEPTING; count: number }
  /**
   * Comes with the socket, or else with an `errno`. `askNode` means that Node's round-robin has the address. From a
   * socket that is `held`, the worker accepts nothing until it is told to `open`.
   */
  | { type: 'bound'; key: string; errno: number; tickets: unknown; askNode?: boolean; held?: boolean }
  | { type: 'open' }
  /** Whether it is the only worker. One that is never told assumes that it is not. */
  | { type: 'alone'; isAlone: boolean }
  /** Comes with a Unix socket that replaces the worker's. */
  | { type: 'rebound'; key: string }
  /** Comes with a Unix socket that has been replaced, whose queue the worker is to empty. */
  | { type: 'leftover'; key: string }
  /** The TLS ticket keys that all workers of that socket use. */
  | { type: 'tickets'; key: string; tickets: unknown }
  | { type: 'answer'; ref: number; answer: boolean }

export const toMaster = messages<ToMaster>()
export const toWorker = messages<ToWorker>()

/**
 * Names a socket. All workers share one for `listen(0)`, as under Node's cluster, and the index tells a worker's second
 * `listen(0)` from its first.
 */
export function keyOf({ address, port, addressType, fd }: SocketQuery, index: number): string {
  return [address, port, addressType, fd, index].join(':')
}

/** Names a TCP port, on whichever host, or the path of a Unix socket. Earlier masters look for this text in their keys. */
export function placeOf({ address, port }: Pick<SocketQuery, 'address' | 'port'>): string {
  return port === -1 ? `${address}:-1:` : `:${port}:`
}

/** Why the two sides cannot work together, if so. A side that tells no version speaks the first. */
export function protocolMismatch(master = 1, worker = 1): string | undefined {
  if (master === worker) return undefined
  return `the worker's thronged speaks protocol ${worker} and the master's ${master}, so this version needs a restart`
}
