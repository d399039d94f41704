// The public types: what apps and plugins are written against.
// Node's types are loaded where the app has them. Like @types/throng, these also compile where it does not.
/** @ts-ignore */
import type { SendHandle } from 'node:child_process'
/** @ts-ignore */
import type { EventEmitter } from 'node:events'
/** @ts-ignore */
import type { Server } from 'node:net'
/** @ts-ignore */
import type { Duplex } from 'node:stream'

/** Milliseconds, `Infinity`, or text such as `'5000'` or `'25s'`. Empty text means the default. */
export type Duration = number | string
/** Runs in each worker. Call `disconnect` to leave once the worker's cleanup is done. */
export type WorkerFunction = (id: number, disconnect: () => void, self: Self) => unknown
// Taken from a method, whose parameter TypeScript compares both ways, so that a `ProcessCallback` fits.
/** Runs in the master, and finishes before the first fork. */
export type MasterFunction = { run(cluster: Cluster): unknown }['run']
/** How serious a log line is. */
export type LogLevel = 'debug' | 'info' | 'warn' | 'error'
/** The launcher's log. `message` is kept to one line; `detail`, such as a stack, is indented below it. */
export type Log = Record<LogLevel, (message: string, detail?: string) => void> & {
  /** Warns once for the whole cluster, however many workers say the same. */
  once(message: string): void
}
/** A console- or pino-shaped logger. A level that it lacks goes to its `log`. */
export type Logger = Partial<Record<LogLevel | 'log', (line: string) => unknown>>

/** Every option but the worker itself. */
export interface Settings {
  /** Runs in the master, and finishes before the first fork. */
  master?: MasterFunction | undefined
  /**
   * Number of workers, from 0 to 1024. A computed fraction rounds up. Default: `WEB_CONCURRENCY`, else the CPUs that
   * this process may use. Where `WEB_MEMORY` is set, in MB, the CPUs count only as far as that many workers fit into
   * the memory limit. A `WEB_CONCURRENCY` that Heroku's buildpack has computed is capped by the CPUs, and one that you
   * set is not.
   */
  count?: number | string | undefined
  /** Another name for `count`. */
  workers?: number | string | undefined
  /**
   * Minimum time for which the cluster is kept alive by reforking. With one, even `Infinity`, the master does not give up
   * on failing workers. Without it, workers are reforked for ever, unless they all keep failing: see `respawn`.
   */
  lifetime?: Duration | undefined
  /**
   * Time from the stop signal to SIGKILL. A worker with no request, handler or hook under way gets at least 500 ms to
   * exit. After the app's own `disconnect()`, it begins with the last answer, or after 60 s. Default: `5000`.
   */
  grace?: Duration | undefined
  /** Signals that stop the cluster and are passed to workers. Default: SIGTERM and SIGINT. */
  signals?: readonly string[] | undefined
  /**
   * When the app's own signal handlers run in a stop. `'auto'`, the default: after up to a second of draining. `'first'`:
   * at once, with the port served until the app closes it. `'last'`: when every request has been answered.
   */
  handlers?: 'auto' | 'first' | 'last' | undefined
  /**
   * When a worker counts as ready. `'auto'`, the default: when it listens or has booted, on as many ports as the worker
   * that it replaces, or when it calls `self.ready()`. It has booted when its function has finished, or has run for a
   * second. Where a worker with no port had finished its function or called `self.ready()`, its successor must do one
   * of the two, and gets 30 s for that, or half of its `timeout` if that is less.
   *
   * `'listening'`: when it listens. `'started'`: when it reaches `throng()`. `'ready'`: when it calls `self.ready()` or
   * `process.send('ready')`. Until then it takes no clients on a port that another worker serves.
   */
  readyWhen?: 'auto' | 'listening' | 'started' | 'ready' | undefined
  /**
   * The back-off for workers that keep failing soon after their start. The wait doubles from `delay` up to `maxDelay`.
   * If for `giveUpAfter` no worker stays up for 5 s, or less with a short `maxDelay`, the master exits 1. A missing
   * module or a syntax error at the first start ends it at once. With an explicit `lifetime` it never gives up.
   * Default: `{ delay: '100ms', maxDelay: '10s', giveUpAfter: '1m' }`.
   */
  respawn?: { [Key in 'delay' | 'maxDelay' | 'giveUpAfter']?: Duration | undefined } | undefined
  /**
   * Who accepts connections. `'direct'`, the default: the workers do. While none can, clients wait in the kernel's
   * queue, up to the `backlog` of 511. A worker that is at its `maxConnections`, or out of file descriptors, leaves new
   * clients to the others. `'round-robin'`, which `NODE_CLUSTER_SCHED_POLICY=rr` chooses too: Node's master does. That
   * is slower, and the port closes while no worker is up.
   */
  sockets?: 'direct' | 'round-robin' | undefined
  /**
   * Whether connections are evened out among the workers. A worker with too many kept-alive connections ends some with
   * `Connection: close`, but never one that carries an NTLM or Negotiate login. A worker with too many WebSockets lets
   * the others accept first. Default: `true`.
   */
  balance?: boolean | undefined
  /**
   * `keepAliveTimeout` for HTTP servers that left it at Node's default. Fastify's default is raised to it, but never
   * lowered. Behind a load balancer, set it above the balancer's idle time-out. Default: `'95s'` on Heroku, whose
   * router's is 90 s, else `false`.
   */
  keepAlive?: Duration | false | undefined
  /**
   * The environment variable in which a worker finds its slot, or `false` for none. It is pm2's `instance_var`.
   * Default: `'WORKER_ID'`.
   */
  slotVariable?: string | false | undefined
  /** Arguments for workers. Default: the master's. */
  args?: readonly string[] | undefined
  /** Node's own flags for workers. Default: the master's. */
  execArgv?: readonly string[] | undefined
  /**
   * Where the log goes, or `false` for nowhere. Default: stderr. While nobody reads stderr, up to 1,000 lines wait, and
   * later ones are dropped and counted. A logger of your own gets every line at once.
   */
  logger?: Logger | false | undefined
  /** The least serious level that is logged. Default: `'warn'`. */
  logLevel?: LogLevel | 'silent' | undefined
  /** Started in order, stopped in reverse. */
  plugins?: readonly Plugin[] | undefined
}

/** A `URL` object, described by its shape so that this compiles without Node's or the DOM's types. */
type FileUrl = { readonly href: string; readonly protocol: string }
type Main = WorkerFunction | string | FileUrl

/**
 * The settings, with a worker function, or the path or `file:` URL of a module. A path is looked up from the working
 * directory, then from the entry file's folder, and then both again as TypeScript, so that `'./server.js'` finds
 * server.ts. Each worker runs it as its main module, and does not call what it exports.
 */
export type Options = Settings & ({ worker: Main } | { start: Main })

/** An optional feature. Each half runs, and is awaited, before the app's function on that side. */
export interface Plugin {
  readonly name: string
  master?(cluster: Cluster): unknown
  worker?(self: Self): unknown
}

/** A snapshot of one worker. */
export interface WorkerInfo {
  readonly id: number
  readonly slot: number
  readonly pid: number
  readonly state: 'starting' | 'ready' | 'stopping'
}

/** A snapshot of one slot. */
export interface SlotInfo {
  readonly slot: number
  /** Undefined while the slot is empty. */
  readonly worker: WorkerInfo | undefined
  /** The process that is to take the worker's place, once it has been forked. */
  readonly successor: WorkerInfo | undefined
  /** While the slot is empty: when it will be forked, in epoch milliseconds, if a fork is planned. */
  readonly nextTry: number | undefined
  /** On how many ports its worker listens, or else its last one did. Undefined until one has been ready. */
  readonly ports: number | undefined
}

/**
 * Why a worker is gone. The first line that fits decides:
 * - `'crash'`: it was draining after a crash, as under guard.
 * - `'kill'`: the master killed it.
 * - It exited 0, ended on a stop signal, or exited 130 or 143 while it was stopping: `'stop'` in a stop, `'retire'` if
 *   it was replaced or scaled away, and else `'leave'`.
 * - `'crash'`: it ended in any other way.
 */
export type ExitCause = 'crash' | 'leave' | 'retire' | 'kill' | 'stop'
/** Why a worker is stopping: the cluster stops, it was retired or signalled, it left or crashed, or its master died. */
export type StopCause = 'stop' | 'retire' | 'signal' | 'disconnect' | 'crash' | 'orphan'

/** The events of a cluster, with their arguments. */
export interface ClusterEvents {
  fork: [worker: WorkerInfo]
  ready: [worker: WorkerInfo]
  /**
   * The worker has reported that it is exiting after an uncaught error, or has called `self.crash()`. Comes at most once,
   * and only before its `exit`, which may come a whole drain later. Other failures, such as a kill, show only in `exit`.
   */
  crash: [worker: WorkerInfo, error: string]
  /**
   * The worker has begun to stop, or it died unannounced. Comes once, before its `exit`. `timeLeft` is the most time in
   * milliseconds until it gets SIGKILL, which a later stop of the cluster may shorten, or 0 if it has died.
   */
  leave: [worker: WorkerInfo, timeLeft: number]
  /** `how` says what happened as the log does, such as `exited with code 1 (Error: no database)`. */
  exit: [worker: WorkerInfo, code: number | null, signal: string | null, cause: ExitCause, how: string]
  /** The worker is retired for a successor. Comes before its `leave`, with the `reason` that `replace()` was given. */
  replace: [worker: WorkerInfo, reason: string | undefined]
  /** Every slot is ready for the first time. */
  started: []
  stopping: []
}

/** The conditions that a successor must meet. */
export interface ReplaceOptions {
  /** Time for the successor to get ready. If it then closes a server, it gets as long to listen again. Default: `'60s'`. */
  timeout?: Duration | undefined
  /** Time for which it must then stay up before the old worker is retired. Default: `0`. */
  settle?: Duration | undefined
  /** Time that the old worker gets to finish. Default: the cluster's `grace`. */
  grace?: Duration | undefined
  /**
   * Called when the successor would be ready, which it is not until this resolves. With direct sockets, it takes no
   * traffic meanwhile on the addresses that the cluster already serves.
   */
  check?: ((successor: WorkerInfo) => unknown) | undefined
  /** Called when it has settled. The old worker is retired only if this resolves, for which `timeout` sets no limit. */
  confirm?: ((successor: WorkerInfo) => unknown) | undefined
  /**
   * With `readyWhen: 'auto'`: the number of ports that is enough for the successor to be ready, for code that is known
   * to have fewer than the old worker. Default: as many as the old worker has.
   */
  enoughPorts?: number | undefined
  /** Any value, by which a `beforeFork` hook can know this successor. */
  tag?: unknown
  /** Why the worker is replaced, in words, for the `replace` event. A reload gives `'reload'`. */
  reason?: string | undefined
}

/** A worker that is about to be forked. What a `beforeFork` hook changes here holds for this worker alone. */
export interface Fork {
  readonly slot: number
  /** The `tag` that was given to `replace()`, for a successor. */
  readonly tag: unknown
  /** Variables on top of the master's own. `undefined` removes one. */
  readonly env: Record<string, string | undefined>
  /** Node's own flags. */
  execArgv: string[]
  /** The working directory, or `undefined` for the master's. */
  cwd: string | undefined
  /** The file that Node runs. */
  entry: string
  /** Where `worker` is a path: the module that is loaded, with its symlinks unresolved. */
  module: string | undefined
  /** Calls `listener` with the worker as soon as its process exists, before the `fork` event. */
  onStart(listener: (worker: WorkerInfo) => void): void
  /** Gives the worker one more descriptor, and returns its number there. `listener` gets the master's end. */
  pipe(listener: (stream: Duplex, worker: WorkerInfo) => void): number
}

/** What the master's and the worker's view have in common. */
export interface Context {
  readonly log: Log
  /** The `grace` option, in milliseconds. */
  readonly grace: number
  /** The signals that stop the cluster. */
  readonly signals: readonly string[]
  /** The plugins that were listed, for one that works together with another. */
  readonly plugins: readonly Plugin[]
}

/** The master's view of the cluster. */
export interface Cluster extends Context, EventEmitter<ClusterEvents> {
  /** The wanted number of workers. */
  readonly count: number
  /** Snapshots of the live workers, oldest first. */
  workers(): WorkerInfo[]
  /** Snapshots of the slots, in order, the empty ones too. */
  slots(): SlotInfo[]
  /** The worker that serves a slot, if one is ready. While two share it, that is the older, until it is retired. */
  owner(slot: number): WorkerInfo | undefined
  /**
   * Whether some ready worker is known to serve, and every port that a slot has served has such a worker. A worker is
   * known to serve if it listens, has declared itself ready, or replaces one that served. One that has not listened
   * after 10 s, or 30 s if its function is still running, is taken to need no port. Under `readyWhen: 'started'`, every
   * ready worker counts.
   */
  isServing(): boolean
  /** Changes the number of workers. The highest slots are retired first. */
  scale(count: number | string): void
  /**
   * Starts a successor and retires the old worker once the successor is ready. If the successor fails, the old worker
   * stays and the promise rejects. `{ slot }` alone means whoever holds that slot, if anyone. If that worker dies
   * meanwhile, the slot is reforked as usual, and the successor replaces the new worker. Under `limitSurge(0)` the old
   * worker goes first, and the slot is reforked only if the successor fails.
   */
  replace(worker: { id?: number; slot: number }, options?: ReplaceOptions): Promise<WorkerInfo>
  /**
   * Has a successor wait to be forked while there are `most` processes beyond one for each slot. With `0`, the old
   * worker is retired first, and its successor is forked once it has exited.
   */
  limitSurge(most: number): void
  /** Sends SIGKILL at once. `reason` goes into the log, and the worker is reforked as after a crash. */
  kill(worker: { id: number }, reason: string): void
  /** Stops the cluster, without the `beforeStop` hooks. Resolves when the workers are gone and the `onStop` hooks have run. */
  stop(): Promise<void>
  /**
   * Calls `hook` just before each fork, with settings that it may change. If it throws, that fork fails as a crash
   * would.
   */
  beforeFork(hook: (fork: Fork) => void): void
  /**
   * Holds back a stop by signal, with the workers still serving, until `hook` has finished. A SIGINT during that wait
   * calls it again, unless it is a second Ctrl-C, which kills the workers.
   */
  beforeStop(hook: (signal: string) => unknown): void
  /** Adds a hook that is awaited after the workers are gone, last registered first. The hooks get 1 to 5 s in all. */
  onStop(hook: () => unknown): void
  /** Keeps reforking however long the workers fail, whatever `respawn.giveUpAfter` says. */
  neverGiveUp(): void
  /** Offers the master's own listening server to the workers, which listen on `{ fd }` with the number returned. */
  share(server: Server): number
  /** The master's end of the private channel called `name`. */
  channel<Incoming, Outgoing = never>(name: string): MasterChannel<Incoming, Outgoing>
}

/** A worker's view of itself. */
export interface Self extends Context {
  /** Node's worker id: from 1, never reused. */
  readonly id: number
  /** From 0 to count − 1, inherited by a replacement. Also in the variable that `slotVariable` names. */
  readonly slot: number
  /** Fires when the worker is told to stop. `signal.reason.cause` is a `StopCause`. */
  readonly signal: AbortSignal
  /** Declares the worker ready. */
  ready(): void
  /** Adds a hook that is awaited after the worker's servers have drained, last registered first. It does not wait for a signal handler of the app's. */
  onStop(hook: () => unknown): void
  /** Calls `listener` once with each server that listens in this worker, now or later. */
  onServer(listener: (server: Server) => void): void
  /** How many connections it holds: its servers', and those that a plugin is sending away. */
  connections(): number
  /**
   * How many HTTP requests have no whole response yet. It looks at every connection, so do not call it for each request.
   * One whose client has left counts for 10 s more, and those pipelined behind another count as one.
   */
  requests(): number
  /** Leaves as a worker that crashed of `error`, but answers the requests in flight first. It exits with code 1. */
  crash(error: unknown): void
  /** Stops this worker from shedding connections, for a plugin that decides itself where they go. */
  keepConnections(): void
  /** The worker's end of the private channel called `name`. */
  channel<Incoming, Outgoing = never>(name: string): WorkerChannel<Incoming, Outgoing>
}

/**
 * Carries JSON values, in order, with an optional socket. The app's `message` listeners never see them. `send` resolves
 * to whether the message was written. A channel has no limit of its own, so await `send` if you send much.
 */
export interface MasterChannel<Incoming, Outgoing> {
  send(worker: { id: number }, message: Outgoing, handle?: SendHandle): Promise<boolean>
  on(listener: (message: Incoming, worker: WorkerInfo, handle?: SendHandle) => void): void
}

/** The other end of a `MasterChannel`. Messages wait until the worker has called `on`. */
export interface WorkerChannel<Incoming, Outgoing> {
  send(message: Outgoing, handle?: SendHandle): Promise<boolean>
  on(listener: (message: Incoming, handle?: SendHandle) => void): void
}
