// Runs in a worker: follows each server from its `listen()` to its close, and tells the master how many listen.
import cluster from 'node:cluster'
import { errorMonitor } from 'node:events'
import type { Server } from 'node:net'
import { attempt } from '../../kit/attempt'
import { after } from '../../kit/clock'
import { provideSockets } from '../../node/listen'
import { watchListens } from '../../node/listen-events'
import { afterClose, listenHandleOf } from '../../node/listen-handles'
import { toMaster } from '../../protocol'
import type { Connections } from '../connections'
import type { DirectSockets } from './direct-sockets'

/** A `listen()` that throws, as for a wrong port, is followed by no event. So each is waited for only this long. */
const LISTEN_TIMEOUT = 5000

export class Servers {
  /** The servers that listen now. */
  readonly listening = new Set<Server>()
  private readonly everListened = new WeakSet<Server>()
  private readonly listeners: ((server: Server) => void)[] = []
  /** The servers whose `listen()` has had no outcome yet, and what waits for all of them. */
  private readonly pending = new Set<Server>()
  private afterPending: (() => void) | undefined
  /** Set by a stop. */
  private stopLateServer: ((server: Server) => void) | undefined
  private ignoringListens = 0
  /** The servers that a stopping app has listened on as a part of its cleanup. */
  private readonly forCleanup = new WeakSet<Server>()

  constructor(
    readonly connections: Connections,
    /** Undefined where Node's round-robin is used. */
    readonly direct: DirectSockets | undefined,
  ) {
    const ensureWatched = watchListens(
      (server, options) => {
        direct?.prepareListen(server, options)
        this.onListenCalled(server)
      },
      (server) => this.onListening(server),
    )
    provideSockets((request) => {
      // UDP has no queue of connections to keep.
      if (typeof request.query.addressType === 'string') return request.askNode()
      ensureWatched(request.server)
      // The master keeps nothing for a worker that is leaving.
      if (!direct || this.forCleanup.has(request.server)) request.askNode()
      else if (!this.stopLateServer) direct.request(request)
      // Otherwise a stop has overtaken the boot, and this `listen()` is left unanswered on purpose.
    })
  }

  get connectionCount(): number {
    return this.connections.count + (this.direct?.waiting ?? 0)
  }

  onServer(listener: (server: Server) => void): void {
    this.listeners.push(listener)
    for (const server of this.listening) listener(server)
  }

  /** Calls `action` once every `listen()` so far has succeeded or failed. */
  afterListens(action: () => void): void {
    this.afterPending = this.pending.size > 0 ? action : undefined
    if (this.pending.size === 0) action()
  }

  /** `stopLateServer` gets each server that begins to listen from now on, unless the app's cleanup asked for it. */
  beginStop(stopLateServer: (server: Server) => void): void {
    this.stopLateServer = stopLateServer
    this.direct?.closeHeld()
  }

  /**
   * For the steps of a stop in which none of the app's cleanup runs. A `listen()` then comes from a boot that the stop
   * has overtaken, and gets no clients.
   */
  async ignoreListensDuring(step: () => Promise<unknown>): Promise<void> {
    this.ignoringListens++
    await step()
    this.ignoringListens--
  }

  private onListenCalled(server: Server): void {
    const isForCleanup = this.stopLateServer !== undefined && this.ignoringListens === 0
    if (isForCleanup) this.forCleanup.add(server)
    if (this.pending.has(server)) return
    this.pending.add(server)
    const events = [errorMonitor as never, 'listening', 'close']
    const onOutcome = (error?: unknown): void => {
      cancel()
      for (const event of events) server.off(event, onOutcome)
      reportInUse(error)
      this.pending.delete(server)
      if (this.pending.size > 0 || !this.afterPending) return
      // Deferred, so that a worker that dies of the error is never taken for ready.
      setImmediate(this.afterPending)
      this.afterPending = undefined
    }
    // A stopping worker may run out of work, and the socket comes over a channel that no longer keeps it alive.
    const cancel = after(LISTEN_TIMEOUT, onOutcome, { keepsAlive: isForCleanup })
    for (const event of events) server.on(event, onOutcome)
  }

  private onListening(server: Server): void {
    const report = (): void => {
      const addresses = [...this.listening].flatMap((one) => attempt(() => one.address()) ?? [])
      const ports = addresses.map((address) => (typeof address === 'string' ? address : address.port))
      void toMaster.send(process, { type: 'listening', count: this.listening.size, ports })
    }
    this.listening.add(server)
    afterClose(listenHandleOf(server), () => {
      this.listening.delete(server)
      if (cluster.worker?.exitedAfterDisconnect) void toMaster.send(process, { type: 'disconnecting' })
      setImmediate(report)
    })
    if (!this.everListened.has(server)) {
      this.everListened.add(server)
      this.connections.watch(server)
      if (!this.forCleanup.has(server)) this.stopLateServer?.(server)
      for (const listener of this.listeners) listener(server)
    }
    // After the app's own listeners, which may throw.
    server.once('listening', report)
  }
}

/** Has the master explain an address in use, once, however many workers meet it. */
export function reportInUse(error: unknown): void {
  if (error instanceof Error && 'code' in error && error.code === 'EADDRINUSE') {
    void toMaster.send(process, { type: 'inUse', reason: error.message })
  }
}
