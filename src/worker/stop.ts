// Runs in a worker: the one path by which it stops, whatever the cause.
import type { Worker } from 'node:cluster'
import { setMaxListeners } from 'node:events'
import type { Server } from 'node:net'
import { receive, send, type ToWorker } from '../channel'
import { lingerFor } from '../connections'
import type { StopCause } from '../contract'
import { flushOutput, runHooks } from '../ending'
import { after, LONGEST_TIMER, now, within } from '../kit/clock'
import type { Config } from '../options'
import { stopAccepting } from './listen'
import type { Servers } from './servers'
import { deliver, hasOwnHandler } from './signals'

/** The pause in new connections after which a socket is closed. Slot 0 waits longest, so that it closes last. */
const QUIET = { first: 50, others: 10 }

export class Stop {
  readonly hooks: (() => unknown)[] = []
  private readonly controller = new AbortController()
  readonly signal: AbortSignal = this.controller.signal
  private appIsDone = false
  private onAppDone = (): void => {}
  private disconnecting = false

  constructor(
    private readonly config: Config,
    private readonly worker: Worker,
    private readonly slot: number,
    private readonly servers: Servers,
  ) {
    // An app may listen once for each stream that it has open.
    setMaxListeners(0, this.signal)
    // A socket that was asked for before the stop may arrive after it.
    servers.onServer((server) => this.signal.aborted && stopAccepting(server))
    // Ahead of Node's listener, which exits at once unless it takes the disconnect for a planned one.
    process.prependListener('disconnect', () => {
      if (this.disconnecting) return
      if (worker.exitedAfterDisconnect) return this.disconnect()
      worker.exitedAfterDisconnect = true
      killSelfAfter(config.grace)
      this.begin('orphan', config.stopSignal)
    })
  }

  /** The app has done its cleanup, or wants to leave. */
  readonly disconnect = (): void => {
    this.appIsDone = true
    this.onAppDone()
    this.begin('disconnect')
  }

  begin(cause: StopCause, signal?: NodeJS.Signals): void {
    if (this.signal.aborted) return
    void send(process, { type: 'leaving' })
    this.servers.connections.endAll(this.servers.listening)
    this.controller.abort(Object.assign(new Error('The worker is stopping', { cause }), { name: 'AbortError' }))
    void this.run(cause, signal)
  }

  private async run(cause: StopCause, signal: NodeJS.Signals | undefined): Promise<void> {
    const began = now()
    const linger = lingerFor(this.config.grace)
    const servers = [...this.servers.listening]
    const closeServers = (): Promise<void> => {
      for (const server of servers) if (server.listening) server.close()
      return new Promise(setImmediate)
    }
    const socketsStay = cause === 'retire' || cause === 'disconnect'
    const quiet = Math.min(this.slot === 0 ? QUIET.first : QUIET.others, linger / 4)
    const queue = socketsStay ? undefined : { quiet, limit: linger }
    // If the master got the signal too, it must let go of the sockets first, or its close would reset their queues.
    if (cause === 'signal') await within(linger, masterHasHeard())
    await Promise.all(servers.map((server) => stopAccepting(server, queue)))

    let drained: Promise<void> | undefined
    // Bounded, since the app's handler may be what ends a stream that is holding the drain up.
    await within(
      Math.max(began + 2 * linger - now(), 1.2 * linger),
      new Promise<void>((settled) => {
        drained = this.servers.connections.drain(linger, settled)
      }),
    )
    const appInControl = signal !== undefined && !this.appIsDone && hasOwnHandler(signal)
    const appDone = new Promise<void>((resolve) => {
      this.onAppDone = resolve
    })
    if (appInControl) deliver(signal, this.disconnect)
    await drained
    if (!appInControl) await closeServers()
    await runHooks(this.hooks, this.config.log)
    // A plugin may have sent this worker connections in the meantime.
    await this.servers.connections.drain(linger)
    if (appInControl) {
      runOutOnceClosed(servers)
      await appDone.then(closeServers)
    }
    await this.exit(linger)
  }

  private async exit(linger: number): Promise<void> {
    this.disconnecting = true
    if (process.connected) {
      // The master's answer proves that it has every message, and has taken back any connection on its way here.
      process.channel?.ref()
      await within(linger, new Promise((resolve) => this.worker.once('disconnect', resolve).disconnect()))
    }
    const exit = (): Promise<void> => flushOutput().then(() => process.exit())
    // Under throng, I/O that was started just before disconnect() finishes.
    if (this.appIsDone) after(linger, exit)
    else await exit()
  }
}

/** An app that has closed its servers may run out of work, as it would outside a cluster. */
function runOutOnceClosed(servers: Server[]): void {
  const check = (): unknown => servers.some((server) => server.listening) || process.channel?.unref()
  for (const server of servers) server.once('close', check)
  if (servers.length > 0) check()
}

function masterHasHeard(): Promise<void> {
  return new Promise((resolve) => receive<ToWorker>(process, ({ type }) => type === 'heard' && resolve()))
}

/** With no master to enforce grace, a thread does: a timer would never fire in a worker that spins. */
function killSelfAfter(grace: number): void {
  if (grace > LONGEST_TIMER) return
  const { Worker: Thread } = require('node:worker_threads') as typeof import('node:worker_threads')
  const source = `setTimeout(() => process.kill(process.pid, 'SIGKILL'), ${grace})`
  new Thread(source, { eval: true, execArgv: [], env: {} }).on('error', () => {}).unref()
}
