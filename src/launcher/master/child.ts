// Runs in the master: one worker process, from its fork to its exit.
import type { SendHandle } from 'node:child_process'
import type { Worker } from 'node:cluster'
import type { ExitCause, WorkerInfo } from '../../contract'
import { advice, disconnectCall } from '../../kit/advice'
import { after, afterPoll } from '../../kit/clock'
import { nameOf } from '../../kit/log'
import { closePipe, dropLateSockets } from '../../node/channel-end'
import { summaryOf } from '../../node/crash-reports'
import { forgetWorker } from '../../node/fork-settings'
import { Outbox } from '../../node/outbox'
import { PROTOCOL, protocolMismatch, type ToWorker, toMaster, toWorker } from '../../protocol'
import type { Hold, MasterTraffic } from '../attachment'
import { Deadline } from './deadline'
import type { Forker } from './fork'
import type { Member } from './member'
import type { MasterConfig } from './options'
import { Readiness } from './readiness'
import { holdOf, type Served } from './served'
import type { Successor } from './successor'
import { type Exit, judgeExit, type WorkerHistory } from './verdict'

/** A crash closes the channel just before its exit is seen, and only the exit tells it from a disconnect. */
const EXIT_WAIT = 250
/** After its report of a crash, a worker still runs the app's `exit` listeners, which may block. */
const CRASH_WAIT = 5000

/** What a child needs of its supervisor, and tells it. */
export interface Parent {
  readonly config: MasterConfig
  readonly forker: Forker
  readonly traffic: MasterTraffic
  forked(child: Child, worker: Worker): void
  /** Its readiness or its sockets may have changed. */
  progressed(child: Child, becameReady: boolean): void
  /** It no longer serves. `hasAnnounced` is true where it began to leave of its own accord, and is still alive. */
  left(child: Child, hasAnnounced: boolean): void
  /** It has reported a crash, and may still run for a while. */
  crashed(child: Child, error: string): void
  exited(child: Child, exit: Exit): void
}

export class Child implements Member {
  id = 0
  pid = 0
  /** Undefined where the fork has failed. */
  worker: Worker | undefined
  readonly readiness: Readiness<Child>
  readonly history: WorkerHistory = {}
  private readonly outbox = new Outbox()
  private readonly deadline = new Deadline((grace) => this.onGraceOver(grace))
  /** Whether it will never serve again: it has reported a crash or a disconnect, lost its channel, or been killed. */
  private isDying = false
  /** Whether its parent has been told that it no longer serves. */
  private hasLeft = false
  private hasExited = false
  /** The grace that it was retired with, where that was given in place of the cluster's. */
  private ownGrace: number | undefined
  /** Whether it has said that its stop has begun. */
  private isDraining = false

  constructor(
    readonly slot: number,
    served: Served | undefined,
    successor: Successor<Child> | undefined,
    private readonly parent: Parent,
  ) {
    this.readiness = new Readiness(parent.config, served, successor, (becameReady) =>
      parent.progressed(this, becameReady),
    )
    const hold = holdOf(parent.config.readyWhen, successor && { isChecked: successor.conditions.check !== undefined })
    try {
      this.follow(parent.forker.fork(slot, successor?.conditions.tag), hold)
    } catch (error) {
      setImmediate(() => this.failedToFork(error as Error))
    }
  }

  get info(): WorkerInfo {
    return { id: this.id, slot: this.slot, pid: this.pid, state: this.state }
  }

  get name(): string {
    return this.pid ? nameOf(this) : `the worker for slot ${this.slot}`
  }

  get readyAt(): number | undefined {
    return this.readiness.readyAt
  }

  get record(): Served | undefined {
    return this.readiness.record
  }

  get isLeaving(): boolean {
    // After the app's `worker.disconnect()`, Node sets this flag here a round trip before the worker says `leaving`.
    return this.hasLeft || this.isDying || this.worker?.exitedAfterDisconnect === true
  }

  get isShortOfSockets(): boolean {
    return this.readiness.isShortOfSockets
  }

  get state(): WorkerInfo['state'] {
    if (this.isLeaving) return 'stopping'
    return this.readyAt === undefined ? 'starting' : 'ready'
  }

  /** The most time until it gets SIGKILL. */
  get timeLeft(): number {
    return this.deadline.mostTimeLeft
  }

  send(message: ToWorker, handle?: SendHandle): Promise<boolean> {
    const { worker } = this
    if (!worker) return Promise.resolve(false)
    return this.outbox.post(() => toWorker.send(worker.process, message, handle), Boolean(handle))
  }

  /** For a dying master. Before `throng()`, a closed channel ends a worker at once, without its own signal handler. */
  closeChannel(): void {
    if (this.worker && this.history.reachedThrong) closePipe(this.worker.process)
  }

  stop(cause: 'stop' | 'retire' | 'orphan', signal = this.parent.config.stopSignal, ownGrace?: number): void {
    if (this.hasLeft && cause === 'retire' && !this.deadline.waitsForRequests) return
    const grace = ownGrace ?? this.parent.config.grace
    this.ownGrace ??= ownGrace
    // Until it has reached throng(), it hears no message.
    if (!this.history.reachedThrong) this.signal(signal)
    // JSON has no Infinity.
    void this.send({ type: 'stop', cause, signal, grace: Math.min(grace, Number.MAX_VALUE) })
    // One that was retired with a longer grace has no more than the cluster's once that stops.
    if (this.hasLeft) this.deadline.begin(grace)
    else this.markStopping(cause === 'retire' ? cause : 'stop', grace)
  }

  kill(reason: string): void {
    this.history.killedFor ??= reason
    this.deadline.cancel()
    this.signal('SIGKILL')
    this.markDying()
  }

  private signal(signal: NodeJS.Signals): void {
    if (this.pid) this.worker?.process.kill(signal)
  }

  private follow(worker: Worker, hold: Hold | undefined): void {
    const { traffic, config } = this.parent
    this.worker = worker
    this.id = worker.id
    this.pid = worker.process.pid ?? 0
    // Once the process exists, an error is only a message or a signal that came too late.
    worker.on('error', (error) => this.pid || this.failedToFork(error))
    if (!this.pid) return
    process.nextTick(() => this.parent.forked(this, worker))
    dropLateSockets(worker.process)
    this.receiveFrom(worker)
    traffic.onSockets(worker, (listening) => this.readiness.update(listening))
    if (hold) traffic.hold(worker, hold)
    worker.on('disconnect', () => this.awaitExit(EXIT_WAIT, 'leave'))
    worker.on('exit', (code: number | null, signal: NodeJS.Signals | null) => {
      const { crash } = this.history
      const conflict = traffic.conflictOf(worker)
      if (crash?.code === 'EADDRINUSE' && conflict) crash.reason += `; ${conflict}`
      this.end(judgeExit(code, signal, this.history, [config.stopSignal, ...config.signals]))
    })
  }

  private receiveFrom(worker: Worker): void {
    const { config } = this.parent
    const peer = worker.process
    toMaster.on(peer, 'hello', ({ protocol }) => {
      const mismatch = protocolMismatch(PROTOCOL, protocol)
      if (mismatch) return this.kill(mismatch)
      this.outbox.open()
      this.history.reachedThrong = true
      this.readiness.update({})
    })
    toMaster.on(peer, 'booted', ({ running = false }) => this.readiness.update({ booted: true, finished: !running }))
    toMaster.on(peer, 'threw', (report) => this.readiness.threw(summaryOf(report)))
    toMaster.on(peer, 'ready', () => this.readiness.update({ declared: true }))
    toMaster.on(peer, 'disconnecting', () => this.markDying())
    toMaster.on(peer, 'leaving', ({ byApp = false }) => {
      this.isDraining = true
      this.markStopping('leave', config.grace, { afterRequests: byApp })
      // After any signal that the master got together with this worker, which it may read a turn later.
      void afterPoll(1).then(() => this.send({ type: 'heard' }))
    })
    toMaster.on(peer, 'requests', ({ open }) => {
      this.deadline.update({ requests: open })
      const { waitsForRequests, graceLeft } = this.deadline
      if (waitsForRequests) void this.send({ type: 'grace', left: Math.min(graceLeft, Number.MAX_VALUE) })
    })
    toMaster.on(peer, 'cleanup', ({ isRunning }) => this.deadline.update({ isCleaningUp: isRunning }))
    toMaster.on(peer, 'crash', (report) => {
      if (!this.history.crash && !this.hasExited) this.parent.crashed(this, summaryOf(report))
      this.history.crash ??= report
      if (!report.drains) return this.awaitExit(CRASH_WAIT, 'crash')
      this.markStopping('crash')
      // Also for one that was stopping already, so that a kill at the end of its grace does not hide the crash.
      this.history.stoppedFor = 'crash'
    })
    // As apps that were written for pm2 or recluster say these.
    worker.on('message', (message: 'ready' | { cmd?: unknown } | null) => {
      if (message === 'ready' || message?.cmd === 'ready') this.readiness.update({ declared: true })
      else if (message?.cmd === 'disconnect' && !this.hasLeft) {
        // With more fields, it may be a message of the app's own. Only reload() stands in for recluster.
        if (Object.keys(message).length > 1 && !config.plugins.some(({ name }) => name === 'reload')) return
        void this.send({ type: 'stop', cause: 'retire', signal: config.stopSignal })
        this.markStopping('leave', config.grace, { afterRequests: true })
      }
    })
  }

  /** It no longer counts as serving, though only its exit will tell how it ended. */
  private markDying(): void {
    this.isDying = true
    this.readiness.freeze()
  }

  private awaitExit(time: number, otherwise: ExitCause): void {
    this.markDying()
    after(time, () => this.markStopping(otherwise))
  }

  private markStopping(cause: ExitCause, grace = this.parent.config.grace, { afterRequests = false } = {}): void {
    if (this.hasLeft) return
    this.history.stoppedFor = cause
    this.deadline.begin(grace, { afterRequests })
    this.stopServing(cause === 'leave' || cause === 'crash')
  }

  private stopServing(hasAnnounced: boolean): void {
    this.hasLeft = true
    this.readiness.freeze()
    this.parent.left(this, hasAnnounced)
  }

  private onGraceOver(grace: number): void {
    const { config } = this.parent
    const { requests } = this.deadline.work
    const option = grace === this.ownGrace ? advice('grace of reload()', '--reload-grace') : advice('grace', '--grace')
    const remedy = requests
      ? `, with ${requests} open; a longer ${option} gives requests more time`
      : `; raise ${option} for a slow hook, or end the app's signal handler with ${disconnectCall(config)}`
    const isUnresponsive = this.history.reachedThrong && !this.isDraining
    const detail = isUnresponsive ? ', and had not begun to stop; its event loop may be blocked' : remedy
    this.kill(`it was still running when grace (${grace} ms) ended${detail}`)
  }

  private failedToFork(error: Error): void {
    forgetWorker(this.id)
    this.end({ code: null, signal: null, how: `could not be forked (${error.message})`, failed: true, cause: 'crash' })
  }

  private end(exit: Exit): void {
    if (this.hasExited) return
    this.hasExited = true
    this.deadline.cancel()
    this.outbox.close()
    if (!this.hasLeft) this.stopServing(false)
    this.parent.exited(this, exit)
  }
}
