// Runs in a worker: the servers that it listens on, and what the master needs to know of them.
import { errorMonitor } from 'node:events'
import type { Server } from 'node:net'
import type { Log } from '../../contract'
import { after } from '../../kit/clock'
import { provideSockets } from '../../node/listen'
import { watchListens } from '../../node/listen-events'
import { afterClose, listenHandleOf } from '../../node/listen-handles'
import { SOCKETS_VARIABLE, toMaster, toWorker } from '../../protocol'
import { Connections } from '../connections'
import { applyKeepAlive } from '../keep-alive'
import { Census } from './census'
import { DirectSockets } from './listen'

/** A server that is closed before its `listen()` is answered never hears of it. */
const ANSWER_WAIT = 1000

export class Servers {
  readonly connections = new Connections(() => this.changed())
  /** The servers that listen now. */
  readonly listening = new Set<Server>()
  /** Whether this worker takes part in balancing. */
  sheds = true
  private readonly known = new WeakSet<Server>()
  private readonly asking = new Set<Server>()
  private readonly listeners: ((server: Server) => void)[] = []
  private afterAsking: (() => void) | undefined
  private readonly keptAlive = new Census('connections', () =>
    this.sheds && [...this.listening].some(isHttp) ? this.connections.keptAlive() : undefined,
  )
  private readonly lasting = new Census('lasting', () => (this.sheds ? this.connections.lasting() : undefined))
  readonly direct: DirectSockets | undefined
  /** Whether a `listen()` now is part of a stopping app's cleanup. */
  cleaningUp = false
  private stopping = false
  private readonly forCleanup = new WeakSet<Server>()

  constructor(
    private readonly keepAlive: number | undefined,
    private readonly log: Log,
  ) {
    if (process.env[SOCKETS_VARIABLE] === 'direct') {
      const direct = new DirectSockets(() => log.once('a worker has run out of file descriptors'))
      this.direct = direct
      provideSockets((request) => {
        // UDP has no queue of connections to keep, and the master keeps nothing for a worker that is leaving.
        if (typeof request.query.addressType === 'string' || this.isForCleanup(request.server)) request.askNode()
        else if (!this.stopping) direct.request(request)
      })
      watchListens((server, options) => direct.prepareListen(server, options))
      toWorker.on(process, 'offer', ({ count }) => {
        direct.isOverShare = count > 0
        direct.update()
      })
    }
    watchListens(
      (server) => this.ask(server),
      (server) => this.add(server),
    )
  }

  isForCleanup(server: Server): boolean {
    return this.forCleanup.has(server)
  }

  /** Takes no more connections from other workers, and no more sockets for a boot. */
  beginStop(): void {
    this.stopping = true
    this.direct?.closeHeld()
  }

  /** How many connections have been accepted that no server has yet. */
  get unplaced(): number {
    return this.direct?.waiting ?? 0
  }

  onServer(listener: (server: Server) => void): void {
    this.listeners.push(listener)
    for (const server of this.listening) listener(server)
  }

  /** Calls `listener` with each server that begins to listen from now on, ahead of the others. */
  onLaterServer(listener: (server: Server) => void): void {
    this.listeners.unshift(listener)
  }

  /** Calls `action` once every `listen()` so far has had its answer. */
  whenAnswered(action: () => void): void {
    if (this.asking.size === 0) action()
    else this.afterAsking = action
  }

  private ask(server: Server): void {
    if (this.cleaningUp) this.forCleanup.add(server)
    if (this.asking.has(server)) return
    this.asking.add(server)
    // A stopping worker may run out of work, and the answer comes over a channel that no longer keeps it alive.
    const release = this.cleaningUp ? after(ANSWER_WAIT, () => {}, { keepsAlive: true }) : undefined
    const answered = (error?: unknown): void => {
      release?.()
      server.off(errorMonitor as never, answered).off('listening', answered)
      explainInUse(error)
      this.asking.delete(server)
      // Deferred, so that a worker that dies of the error is never taken for ready.
      if (this.asking.size === 0 && this.afterAsking) setImmediate(this.afterAsking)
    }
    server.on(errorMonitor as never, answered).on('listening', answered)
  }

  private add(server: Server): void {
    const reportSockets = (): void => void toMaster.send(process, { type: 'listening', count: this.listening.size })
    this.listening.add(server)
    afterClose(listenHandleOf(server), () => {
      this.listening.delete(server)
      setImmediate(reportSockets)
    })
    if (!this.known.has(server)) {
      this.known.add(server)
      this.connections.watch(server)
      if (isHttp(server)) this.prepareHttp(server)
      for (const listener of this.listeners) listener(server)
    }
    // After the app's own listeners, which may throw.
    server.once('listening', reportSockets)
  }

  private prepareHttp(server: Server & { keepAliveTimeout: unknown }): void {
    if (this.direct) this.connections.lastResponses.watchHeads()
    this.keptAlive.changed()
    if (this.keepAlive !== undefined) applyKeepAlive(server, this.keepAlive, this.log)
  }

  private changed(): void {
    if (!this.direct) return
    this.keptAlive.changed()
    this.lasting.changed()
    this.direct.update()
  }
}

function isHttp(server: Server): server is Server & { keepAliveTimeout: unknown } {
  return 'keepAliveTimeout' in server
}

/** Has the master explain an address in use, once, however many workers meet it. */
export function explainInUse(error: unknown): void {
  if (error instanceof Error && 'code' in error && error.code === 'EADDRINUSE') {
    void toMaster.send(process, { type: 'inUse', reason: error.message })
  }
}
