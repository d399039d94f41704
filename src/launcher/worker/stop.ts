// Runs in a worker: the one path by which it stops, whatever the cause.
import type { Worker } from 'node:cluster'
import { setMaxListeners } from 'node:events'
import type { StopCause } from '../../contract'
import { after, LONGEST_TIMER, now, within } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import { startThread } from '../../kit/thread'
import { outliveMaster } from '../../node/worker-record'
import type { WorkerTraffic } from '../attachment'
import { toMaster, toWorker } from '../channel'
import { flushOutput, runHooks } from '../exit'
import type { Config } from '../options'
import type { StopTimes } from '../times'
import { deliver, hasOwnHandler } from './signals'

export class Stop {
  readonly hooks: (() => unknown)[] = []
  private readonly controller = new AbortController()
  readonly signal: AbortSignal = this.controller.signal
  private appIsDone = false
  private readonly appDone = deferred()
  private disconnecting = false

  constructor(
    private readonly config: Config,
    private readonly worker: Worker,
    private readonly traffic: WorkerTraffic,
    private readonly times: StopTimes,
  ) {
    // An app may listen once for each stream that it has open.
    setMaxListeners(0, this.signal)
    // Ahead of Node's listener, which exits at once unless it takes the disconnect for a planned one.
    process.prependListener('disconnect', () => {
      if (this.disconnecting) return
      if (worker.exitedAfterDisconnect) return this.disconnect()
      outliveMaster(worker)
      killSelfAfter(config.grace)
      this.begin('orphan', config.stopSignal)
    })
  }

  /** The app has done its cleanup, or wants to leave. */
  readonly disconnect = (): void => {
    this.appIsDone = true
    this.appDone.resolve()
    this.begin('disconnect')
  }

  begin(cause: StopCause, signal?: NodeJS.Signals): void {
    if (this.signal.aborted) return
    void toMaster.send(process, { type: 'leaving' })
    this.traffic.giveNotice()
    this.controller.abort(Object.assign(new Error('The worker is stopping', { cause }), { name: 'AbortError' }))
    void this.run(cause, signal)
  }

  private async run(cause: StopCause, signal: NodeJS.Signals | undefined): Promise<void> {
    const began = now()
    await this.stopAccepting(cause)
    const { drained } = await this.answerRequests(began)
    const appInControl = this.handOver(signal)
    await drained
    if (!appInControl) await this.traffic.closeServers()
    await runHooks(this.hooks, this.config.log)
    // A plugin may have sent this worker connections in the meantime.
    await this.traffic.drain()
    if (appInControl) await this.waitForApp()
    await this.leaveMaster()
    await this.exit()
  }

  private async stopAccepting(cause: StopCause): Promise<void> {
    // If the master got the signal too, it must let go of the sockets first, or its close would reset their queues.
    if (cause === 'signal') await within(this.times.linger, masterHasHeard())
    const clusterGoesOn = cause === 'retire' || cause === 'disconnect'
    await this.traffic.stopAccepting(!clusterGoesOn)
  }

  /** Starts the drain, and resolves when it is the handler's turn. */
  private async answerRequests(began: number): Promise<{ drained: Promise<void> }> {
    const { handlerBy, leastDrain } = this.times
    const answered = deferred()
    const drained = this.traffic.drain(answered.resolve)
    await within(Math.max(began + handlerBy - now(), leastDrain), answered.promise)
    return { drained }
  }

  /** Gives the signal to the app's own handler, and returns whether it has one. */
  private handOver(signal: NodeJS.Signals | undefined): boolean {
    if (signal === undefined || this.appIsDone || !hasOwnHandler(signal)) return false
    deliver(signal, this.disconnect)
    return true
  }

  private async waitForApp(): Promise<void> {
    // An app that has closed its servers may run out of work, as it would outside a cluster.
    this.traffic.onceClosed(() => process.channel?.unref())
    await this.appDone.promise
    await this.traffic.closeServers()
  }

  /** The master's answer proves that it has every message, and has taken back any connection on its way here. */
  private async leaveMaster(): Promise<void> {
    this.disconnecting = true
    if (!process.connected) return
    process.channel?.ref()
    await within(this.times.linger, new Promise((resolve) => this.worker.once('disconnect', resolve).disconnect()))
  }

  private async exit(): Promise<void> {
    const exit = (): Promise<void> => flushOutput().then(() => process.exit())
    // Under throng, I/O that was started just before disconnect() finishes.
    if (this.appIsDone) after(this.times.linger, exit)
    else await exit()
  }
}

function masterHasHeard(): Promise<void> {
  return new Promise((resolve) => toWorker.receive(process, ({ type }) => type === 'heard' && resolve()))
}

/** With no master to enforce grace, a thread does: a timer would never fire in a worker that spins. */
function killSelfAfter(grace: number): void {
  if (grace <= LONGEST_TIMER)
    startThread(`setTimeout(() => process.kill(process.pid, 'SIGKILL'), ${grace})`, null, () => {})
}
