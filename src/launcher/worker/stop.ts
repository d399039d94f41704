// Runs in a worker: the one path by which it stops, whatever the cause. `run` has the steps.
import type { Worker } from 'node:cluster'
import { setMaxListeners } from 'node:events'
import type { StopCause } from '../../contract'
import { advice } from '../../kit/advice'
import { after, now } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import { runHooks } from '../../kit/exit'
import { killSelfAfter } from '../../kit/thread'
import { reportOf } from '../../node/crash-reports'
import { dropStalledOutput } from '../../node/output'
import { hasHandler, runHandlers } from '../../node/signals'
import { ignoreClosedChannel, outliveMaster } from '../../node/worker-record'
import { toMaster, toWorker } from '../../protocol'
import type { Drain, WorkerTraffic } from '../attachment'
import type { Config } from '../options'
import { killTime, type StopTimes, stopTimes } from '../times'
import { type CutBy, reportOpenRequests, warnOfCutRequests } from './cut-requests'
import { exitWorker } from './exit'

const LATE_CLOSE =
  'the app closed its server a second or more after its signal handler began, and the port was closed all that ' +
  'time; to keep serving until then, '

export class WorkerStop {
  readonly hooks: (() => unknown)[] = []
  private readonly controller = new AbortController()
  readonly signal: AbortSignal = this.controller.signal
  /** Exists once the stop has begun. */
  private drain!: Drain
  private appHasDisconnected = false
  private hasCrashed = false
  /** Resolves when either of those two has happened, so that the app is no longer waited for. */
  private readonly appIsDone = deferred()
  private hasRunHandlers = false
  private isLeavingMaster = false
  /** When grace ends. */
  private deadline = Infinity
  /** Resolves when only the hooks' time is left of grace. */
  private readonly graceNearlyOver = deferred()
  private reportRequests = (): void => {}
  private cancelGraceTimer = (): void => {}

  constructor(
    private readonly config: Config,
    private readonly worker: Worker,
    private readonly traffic: WorkerTraffic,
    private readonly times: StopTimes,
  ) {
    // An app may listen once for each stream that it has open.
    setMaxListeners(0, this.signal)
    ignoreClosedChannel(worker)
    // Node's own `worker.disconnect()` takes this path too.
    const putOffDisconnect = (): boolean => {
      if (!this.isLeavingMaster) this.disconnect()
      return !this.isLeavingMaster
    }
    outliveMaster(worker, putOffDisconnect, (wasPlanned) => {
      if (this.isLeavingMaster) return
      if (wasPlanned) return this.disconnect()
      // With no master to enforce grace, it does so itself. It exits just before that if it has requests to report.
      killSelfAfter(killTime(config.grace))
      this.begin('orphan', config.stopSignal)
      after(config.grace - times.beforeKill, () => traffic.openRequests() && process.exit(1))
    })
    toWorker.on(process, 'grace', ({ left }) => this.setDeadline(left, config.grace))
    warnOfCutRequests(worker.id, traffic, config, () => this.cutBy())
  }

  /** The app has done its cleanup, or wants to leave. */
  readonly disconnect = (): void => {
    this.appHasDisconnected = true
    this.appIsDone.resolve()
    this.begin('disconnect')
  }

  /** An app that has failed gets no signal, and is not waited for. Its requests are, but not its WebSockets. */
  crash(error: unknown): void {
    if (this.hasCrashed) return
    this.hasCrashed = true
    this.appIsDone.resolve()
    process.exitCode = 1
    void toMaster.send(process, { type: 'crash', drains: true, ...reportOf(error) })
    this.begin('crash')
    void this.drain.untilAnswered().then(this.drain.closeEndless)
    after(this.deadline - this.times.beforeKill - now(), () => process.exit(1))
  }

  begin(cause: StopCause, signal?: NodeJS.Signals, grace = this.config.grace): void {
    // A stop shortens the longer grace of a retirement. The app's own disconnect() does not.
    if (!this.signal.aborted || cause !== 'disconnect') this.endWithin(grace)
    if (this.signal.aborted) return
    this.drain = this.traffic.beginDrain(cause)
    this.controller.abort(Object.assign(new Error('The worker is stopping', { cause }), { name: 'AbortError' }))
    void this.graceNearlyOver.promise.then(() => this.closeEndless())
    this.reportRequests = reportOpenRequests(this.traffic)
    void this.run(signal)
  }

  private async run(signal: NodeJS.Signals | undefined): Promise<void> {
    const { drain } = this
    const { handlers } = this.config
    const handlerDue = handlers === 'last' ? Infinity : now() + this.times.handlerBy

    if (handlers === 'first' && this.appWants(signal)) {
      this.giveSignalToApp(signal)
      await Promise.race([drain.untilServersClosed(), this.appIsDone.promise])
      if (this.appHasDisconnected || this.hasCrashed) await drain.stopAccepting()
      return this.finishWithApp()
    }

    await drain.stopAccepting()
    await drain.untilAnswered(Math.max(handlerDue - now(), this.times.leastDrain))

    if (this.appWants(signal)) {
      if (handlers === 'auto') this.warnOfLateClose()
      this.giveSignalToApp(signal)
      return this.finishWithApp()
    }

    if (signal) this.warnOfOtherHandler(signal)
    await drain.closeServers()
    await this.runOnStopHooks()
    return this.exit()
  }

  /** The app's handler has the signal. The worker ends when the app disconnects, exits or runs out of work. */
  private async finishWithApp(): Promise<void> {
    await this.drain.untilNoConnections()
    await this.runOnStopHooks()
    void this.untilChannelMayUnref().then(() => this.isLeavingMaster || process.channel?.unref())
    await this.appIsDone.promise
    await this.drain.closeServers()
    return this.exit()
  }

  private exit(): Promise<void> {
    this.isLeavingMaster = true
    reportCleanup(false)
    const app = this.hasCrashed ? 'crashed' : this.appHasDisconnected ? 'disconnected' : 'running'
    return exitWorker(this.worker, app, this.deadline, this.times)
  }

  private appWants(signal: NodeJS.Signals | undefined): signal is NodeJS.Signals {
    return signal !== undefined && !this.appHasDisconnected && !this.hasCrashed && hasHandler(signal)
  }

  private giveSignalToApp(signal: NodeJS.Signals): void {
    this.hasRunHandlers = true
    reportCleanup(true)
    runHandlers(signal, this.config.signals, this.disconnect)
  }

  private async runOnStopHooks(): Promise<void> {
    // A hook may block before the next report.
    this.reportRequests()
    // Plugins have hooks that end at once.
    const cancel = after(0, () => reportCleanup(true))
    await runHooks(this.hooks, this.config.log)
    cancel()
    // A plugin may have sent this worker connections in the meantime.
    await this.drain.untilNoConnections()
    dropStalledOutput(() => this.deadline - now())
  }

  /** Resolves when the channel to the master should no longer keep the process alive. */
  private async untilChannelMayUnref(): Promise<void> {
    if (this.config.handlers === 'last' || (await this.drain.untilServersClosed()) > 0) return
    // With no server to close, an app that has a `message` listener beyond Node's own may be waiting for its master.
    if (process.listenerCount('message') <= 1) return
    this.config.log.info(`worker ${this.worker.id} listens for messages, so it waits for disconnect() or for grace`)
    await this.graceNearlyOver.promise
  }

  private endWithin(grace: number): void {
    if (now() + grace < this.deadline) this.setDeadline(grace, grace)
  }

  private setDeadline(left: number, grace: number): void {
    this.deadline = now() + left
    this.cancelGraceTimer()
    this.cancelGraceTimer = after(left - stopTimes(grace).hooks, this.graceNearlyOver.resolve)
  }

  private cutBy(): CutBy {
    // A worker that has crashed or lost its master ends itself just before grace does.
    if (now() >= this.deadline - 2 * this.times.beforeKill) return 'grace'
    return this.hasRunHandlers ? 'handler' : 'exit'
  }

  private closeEndless(): void {
    const count = this.drain.closeEndless()
    if (count === 0) return
    this.config.log.warn(
      `worker ${this.worker.id} closed ${count} connection${count === 1 ? '' : 's'} that would never end, such as ` +
        'WebSockets, since grace is nearly over; to stop sooner, close them on self.signal, or getSelf().signal',
    )
  }

  private warnOfOtherHandler(signal: NodeJS.Signals): void {
    const other = this.config.signals.find((one) => this.appWants(one))
    if (!other) return
    this.config.log.once(
      `the app's ${other} handler was not run, since the worker was stopped with ${signal}; add it for ${signal} too`,
    )
  }

  private warnOfLateClose(): void {
    const lateFrom = now() + this.times.lateClose
    void this.drain.untilServersClosed().then(() => {
      if (now() >= lateFrom && !this.appHasDisconnected)
        this.config.log.once(LATE_CLOSE + advice("set handlers: 'first'", 'add --handlers first'))
    })
  }
}

/** The master gives a worker more time than a short grace only while it knows of no work that is left. */
function reportCleanup(isRunning: boolean): void {
  void toMaster.send(process, { type: 'cleanup', isRunning })
}
