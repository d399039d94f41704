// Runs in a worker: settles who listens on the app's port, the app or the command, and on which address.

import type { RequestListener } from 'node:http'
import { Server } from 'node:net'
import type { Self, WorkerChannel } from '../contract'
import { readAddress } from '../http/address'
import { serve } from '../http/serve'
import { attempt } from '../kit/attempt'
import { builtin } from '../kit/builtin'
import { after, now } from '../kit/clock'
import { deferred } from '../kit/deferred'
import type { Servable } from './exported'
import type { Command } from './flags'
import { type Decision, interceptListen, type TcpAddress } from './listen-calls'
import { onOutOfWork } from './out-of-work'
import { LISTENER_CHANNEL, LISTENER_VARIABLE, type PortHistory, type PortOwner, type PortReport } from './port-history'

/** How long an app that exports a server, and has other work, gets to listen by itself: longer if it has done so before. */
const LISTEN_TIMEOUT = { unknown: 5000, listenedBefore: 30_000 }

export class AppPort {
  private history: PortHistory = JSON.parse(process.env[LISTENER_VARIABLE] ?? '{}')
  private readonly channel: WorkerChannel<PortHistory, PortReport>
  /** The servers that the app has called `listen()` on, and whether that was for the app's port. */
  private readonly asked = new Map<Server, boolean>()
  private onAsked = (): void => {}
  private commandServer: Server | undefined
  /** While `commandServer` has asked for the socket, and cannot be closed yet. */
  private opening: Promise<unknown> | undefined
  private isCommandListening = false

  constructor(
    private readonly command: Command,
    private readonly self: Self,
  ) {
    this.channel = self.channel(LISTENER_CHANNEL)
    this.channel.on((history) => {
      this.history = { ...history, first: history.first ?? this.history.first }
    })
    interceptListen((server, requested) => (this.isCommandListening ? undefined : this.decide(server, requested)))
  }

  /** Where the file exports a server, a second one on another port does not count. Where it exports a handler, any does. */
  appListens(server?: Server): boolean {
    return [...this.asked].some(([asked, isOnPort]) => !server || asked === server || isOnPort)
  }

  /** Resolves when it is known, or has to be assumed, whether the app leaves the listening to the command. */
  async leavesListeningToCommand({ server, takesNoRequest }: Servable, name: string): Promise<boolean> {
    const { self } = this
    if (this.appListens(server)) return false
    if (this.history.last === 'command' && this.history.sameCode) return true
    void this.channel.send('waiting')
    const outcome = deferred<'app' | 'idle' | 'time'>()
    const began = now()
    const timeout = (): number => LISTEN_TIMEOUT[this.history.last === 'app' ? 'listenedBefore' : 'unknown']
    // Another worker may show in the meantime that the app does listen.
    const wake = (): void => {
      if (now() < began + timeout()) after(began + timeout() - now(), wake)
      else outcome.resolve('time')
    }
    wake()
    this.onAsked = () => this.appListens(server) && outcome.resolve('app')
    self.signal.addEventListener('abort', () => outcome.resolve('app'))
    const stopWatching = onOutOfWork(() => outcome.resolve('idle'))
    const how = await outcome.promise
    stopWatching()
    if (how === 'time' && takesNoRequest) {
      self.log.once(
        `${name} has work of its own, and exports a function that declares no parameter, so thronged does not ` +
          'listen for it; add --listen if that is a request handler, or --no-listen if it is not',
      )
      void this.channel.send('nobody')
      return false
    }
    if (how === 'time' && this.history.last !== 'command') {
      self.log.once(
        `${name} has not listened after ${timeout() / 1000} s, so thronged listens for what it exports; ` +
          'add --listen to do that at once, or --no-listen to leave it to the app',
      )
    }
    if (how === 'idle')
      self.log.info(`${name} has run out of work without listening, so thronged listens for what it exports`)
    return how !== 'app'
  }

  async listenFor(servable: Servable): Promise<void> {
    const app = await servable.prepare()
    if (this.appListens(servable.server)) return
    const server = app instanceof Server ? app : builtin('http').createServer(app as RequestListener)
    const { port } = this.command
    const host = this.command.host ?? this.history.first?.host ?? undefined
    const { listen } = server
    // Marks the call that serve() makes, so that it is not taken for one of the app's.
    server.listen = (...args: unknown[]) => {
      this.isCommandListening = true
      try {
        return Reflect.apply(listen, server, args)
      } finally {
        this.isCommandListening = false
      }
    }
    this.report(server, { by: 'command', host: host ?? null })
    this.commandServer = server
    const serving = serve(server, { listen: port, host })().finally(() => {
      Reflect.deleteProperty(server, 'listen')
      this.opening = undefined
    })
    this.opening = serving.catch(() => {})
    await serving
  }

  private decide(server: Server, requested: TcpAddress | undefined): Decision {
    if (this.opening) return this.opening
    const address = attempt(() => readAddress(this.command.port))
    const appPort = address && 'port' in address ? address.port : undefined
    const port = requested && (requested.port ?? ([...this.asked.values()].includes(true) ? undefined : appPort))
    const isOnPort = port !== undefined && port === appPort
    // An app that listens after all takes the socket over.
    if (this.commandServer?.listening && (isOnPort || server === this.commandServer))
      Server.prototype.close.call(this.commandServer)
    const host = requested && this.hostFor(requested.host, isOnPort)
    if (isOnPort || !this.commandServer) this.report(server, { by: 'app', host: isOnPort ? (host ?? null) : undefined })
    this.asked.set(server, isOnPort || this.asked.get(server) === true)
    this.onAsked()
    return requested && { port, host }
  }

  private hostFor(requested: string | undefined, isOnPort: boolean): string | undefined {
    const { host } = this.command
    const { first } = this.history
    if (host)
      return isOnPort || isEverywhere(requested) || (isLoopback(host) && !isLoopback(requested)) ? host : requested
    if (!isOnPort || first?.by !== 'command') return requested
    if (!isEverywhere(requested)) {
      this.self.log.once(
        `the app asks for ${requested}, but thronged has opened its port on every interface for it already; ` +
          'restart with --no-listen',
      )
    }
    return first.host ?? undefined
  }

  private report(server: Server, listener: PortOwner): void {
    void this.channel.send(listener)
    if (listener.host === undefined) return
    this.history.first ??= listener
    server.once('listening', () => this.channel.send({ ...listener, isBound: true }))
  }
}

function isEverywhere(host: string | undefined): boolean {
  return host === undefined || /^[0:.]+$/.test(host)
}

function isLoopback(host: string | undefined): boolean {
  return /^(localhost$|127\.|::1$)/i.test(host ?? '')
}
