// Runs in a worker: the servers that it listens on, and what the master needs to know of them.
import { subscribe } from 'node:diagnostics_channel'
import { errorMonitor } from 'node:events'
import type { Server } from 'node:net'
import type { Log } from '../../contract'
import { afterClose, listenHandleOf } from '../../node/listen'
import { Connections } from '../connections'
import { applyKeepAlive } from '../keep-alive'
import { reports } from '../protocol'

/** Changes in the number of connections are reported together, this long after the first. */
const REPORT_DELAY = 100

export class Servers {
  readonly connections = new Connections(() => this.reportSoon())
  /** The servers that listen now. */
  readonly listening = new Set<Server>()
  /** Whether this worker takes part in balancing. */
  sheds = true
  private readonly known = new WeakSet<Server>()
  private readonly asking = new Set<Server>()
  private readonly listeners: ((server: Server) => void)[] = []
  private afterAsking: (() => void) | undefined
  private reportTimer: NodeJS.Timeout | undefined
  private reported: number | undefined
  private lastSeen = new WeakSet<object>()

  constructor(
    private readonly keepAlive: number | undefined,
    private readonly log: Log,
  ) {
    subscribe('tracing:net.server.listen:asyncStart', (message) => this.ask((message as { server: Server }).server))
    subscribe('tracing:net.server.listen:asyncEnd', (message) => this.add((message as { server: Server }).server))
  }

  onServer(listener: (server: Server) => void): void {
    this.listeners.push(listener)
    for (const server of this.listening) listener(server)
  }

  /** Calls `action` once every `listen()` so far has had its answer. */
  whenAnswered(action: () => void): void {
    if (this.asking.size === 0) action()
    else this.afterAsking = action
  }

  private ask(server: Server): void {
    if (this.asking.has(server)) return
    this.asking.add(server)
    const answered = (error?: unknown): void => {
      server.off(errorMonitor as never, answered).off('listening', answered)
      explainInUse(error)
      this.asking.delete(server)
      // Deferred, so that a worker that dies of the error is never taken for ready.
      if (this.asking.size === 0 && this.afterAsking) setImmediate(this.afterAsking)
    }
    server.on(errorMonitor as never, answered).on('listening', answered)
  }

  private add(server: Server): void {
    const reportSockets = (): void => void reports.send(process, { type: 'listening', count: this.listening.size })
    this.listening.add(server)
    afterClose(listenHandleOf(server), () => {
      this.listening.delete(server)
      setImmediate(reportSockets)
    })
    if (!this.known.has(server)) {
      this.known.add(server)
      this.connections.watch(server)
      if ('keepAliveTimeout' in server) this.prepareHttp(server)
      for (const listener of this.listeners) listener(server)
    }
    // After the app's own listeners, which may throw.
    server.once('listening', reportSockets)
  }

  private prepareHttp(server: Server & { keepAliveTimeout: unknown }): void {
    this.reportSoon()
    if (this.keepAlive !== undefined) applyKeepAlive(server, this.keepAlive, this.log)
  }

  private reportSoon(): void {
    this.reportTimer ??= setTimeout(() => this.report(), REPORT_DELAY).unref()
  }

  /** Connections that are all gone by the next look need no balancing, so a stream of them costs no messages. */
  private report(): void {
    this.reportTimer = undefined
    if (!this.sheds || ![...this.listening].some((server) => 'keepAliveTimeout' in server)) return
    const sockets = this.connections.keptAlive()
    const count = sockets.some((socket) => this.lastSeen.has(socket)) ? sockets.length : 0
    this.lastSeen = new WeakSet(sockets)
    if (count < sockets.length) this.reportSoon()
    if (count > 0 || this.reported !== 0) void reports.send(process, { type: 'connections', count })
    this.reported = count
  }
}

/** Has the master explain an address in use, once, however many workers meet it. */
export function explainInUse(error: unknown): void {
  if (error instanceof Error && 'code' in error && error.code === 'EADDRINUSE') {
    void reports.send(process, { type: 'inUse', reason: error.message })
  }
}
