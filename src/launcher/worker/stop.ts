// Runs in a worker: the one path by which it stops, whatever the cause.
import type { Worker } from 'node:cluster'
import { setMaxListeners } from 'node:events'
import type { StopCause } from '../../contract'
import { after, now, within } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import { finishWrites, flushOutput, runHooks } from '../../kit/exit'
import { killSelfAfter } from '../../kit/thread'
import { reportOf } from '../../node/crash-reports'
import { hasHandler, runHandlers } from '../../node/signals'
import { delayPlannedDisconnect, disconnectFromMaster, outliveMaster } from '../../node/worker-record'
import { toMaster, toWorker } from '../../protocol'
import type { Drain, WorkerTraffic } from '../attachment'
import type { Config } from '../options'
import { type StopTimes, stopTimes } from '../times'

export class Stop {
  readonly hooks: (() => unknown)[] = []
  private readonly controller = new AbortController()
  readonly signal: AbortSignal = this.controller.signal
  private appIsDone = false
  private readonly appDone = deferred()
  private disconnecting = false
  private crashed = false
  /** When grace ends. */
  private deadline = Infinity
  /** Resolves when only the hooks' time is left of grace. */
  private readonly nearlyOver = deferred()

  constructor(
    private readonly config: Config,
    private readonly worker: Worker,
    private readonly traffic: WorkerTraffic,
    private readonly times: StopTimes,
  ) {
    // An app may listen once for each stream that it has open.
    setMaxListeners(0, this.signal)
    delayPlannedDisconnect(worker, () => {
      if (!this.disconnecting) this.disconnect()
      return !this.disconnecting
    })
    outliveMaster(worker, (wasPlanned) => {
      if (this.disconnecting) return
      if (wasPlanned) return this.disconnect()
      // With no master to enforce grace, it does so itself.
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

  /** An app that has failed gets no signal, and is not waited for. Its requests are. */
  crash(error: unknown): void {
    if (this.crashed) return
    this.crashed = true
    process.exitCode = 1
    void toMaster.send(process, { type: 'crash', drains: true, ...reportOf(error) })
    this.appDone.resolve()
    this.begin('crash')
    after(this.deadline - this.times.lastWord - now(), () => process.exit(1))
  }

  begin(cause: StopCause, signal?: NodeJS.Signals, grace = this.config.grace): void {
    // A stop shortens the longer grace of a retirement. The app's own disconnect() does not.
    if (!this.signal.aborted || cause !== 'disconnect') this.endWithin(grace)
    if (this.signal.aborted) return
    void toMaster.send(process, { type: 'leaving' })
    const drain = this.traffic.beginDrain()
    drain.allowListen(true)
    this.controller.abort(Object.assign(new Error('The worker is stopping', { cause }), { name: 'AbortError' }))
    drain.allowListen(false)
    void this.nearlyOver.promise.then(() => drain.closeEndless('grace'))
    void this.run(drain, cause, signal)
  }

  private endWithin(grace: number): void {
    if (now() + grace >= this.deadline) return
    this.deadline = now() + grace
    after(grace - stopTimes(grace).hooks, this.nearlyOver.resolve)
  }

  private async run(drain: Drain, cause: StopCause, signal: NodeJS.Signals | undefined): Promise<void> {
    const began = now()
    let appInControl = this.config.handlers === 'first' && this.handOver(drain, signal)
    if (appInControl) await Promise.race([drain.closedByApp(), this.appDone.promise])
    await this.stopAccepting(drain, cause)
    await within(this.timeBeforeHandler(began), drain.answered())
    appInControl ||= this.handOver(drain, signal)
    if (this.crashed) await drain.answered().then(() => drain.closeEndless('crash'))
    await drain.finished()
    if (!appInControl) await drain.closeServers()
    drain.allowListen(true)
    await runHooks(this.hooks, this.config.log)
    // A plugin may have sent this worker connections in the meantime.
    await drain.finished()
    if (appInControl) await this.waitForApp(drain)
    await this.leaveMaster()
    await this.exit()
  }

  private async stopAccepting(drain: Drain, cause: StopCause): Promise<void> {
    // If the master got the signal too, it must let go of the sockets first, or its close would reset their queues.
    if (cause === 'signal') await within(this.times.linger, masterHasHeard())
    const clusterGoesOn = cause === 'retire' || cause === 'disconnect' || cause === 'crash'
    await drain.stopAccepting(!clusterGoesOn)
  }

  private timeBeforeHandler(began: number): number {
    const { handlerBy, leastDrain } = this.times
    return this.config.handlers === 'last' ? Infinity : Math.max(began + handlerBy - now(), leastDrain)
  }

  /** Gives the signal to the app's own handler, and returns whether it has one. */
  private handOver(drain: Drain, signal: NodeJS.Signals | undefined): boolean {
    if (signal === undefined || this.appIsDone || this.crashed || !hasHandler(signal)) return false
    if (this.config.handlers === 'auto') drain.warnOfLateClose(() => this.appIsDone)
    drain.allowListen(true)
    runHandlers(signal, this.disconnect)
    return true
  }

  private async waitForApp(drain: Drain): Promise<void> {
    void this.mayRunOut(drain).then(() => this.disconnecting || process.channel?.unref())
    await this.appDone.promise
    await drain.closeServers()
  }

  /** Resolves when the app may end by running out of work, as it would outside a cluster. */
  private async mayRunOut(drain: Drain): Promise<void> {
    if (this.config.handlers === 'last') return
    if (drain.hadServers) return drain.closedByApp()
    // With no server to close, an app that has a listener beyond Node's own may be waiting for its master.
    if (process.listenerCount('message') > 1) await this.nearlyOver.promise
  }

  /** The master's answer proves that it has every message, and has taken back any connection on its way here. */
  private async leaveMaster(): Promise<void> {
    this.disconnecting = true
    if (process.connected) await within(this.times.linger, disconnectFromMaster(this.worker))
  }

  private async exit(): Promise<void> {
    const exit = (): Promise<void> => flushOutput().then(() => process.exit())
    const limit = Math.min(this.times.linger, (this.deadline - now()) / 2)
    // Under throng, whatever was started just before disconnect() finishes.
    if (this.appIsDone) after(limit, exit)
    else await finishWrites(limit).then(exit)
  }
}

function masterHasHeard(): Promise<void> {
  return new Promise((resolve) => toWorker.on(process, 'heard', () => resolve()))
}
