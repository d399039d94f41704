// Runs in the master: one worker process, from its fork to its exit.
import type { SendHandle } from 'node:child_process'
import type { Worker } from 'node:cluster'
import type { ExitCause, WorkerInfo } from '../../contract'
import { after, afterPoll, now } from '../../kit/clock'
import { nameOf } from '../../kit/log'
import { dropLateSockets } from '../../node/channel-end'
import { forgetWorker } from '../../node/fork-settings'
import { Outbox } from '../../node/outbox'
import { PROTOCOL, protocolMismatch, type ToWorker, toMaster, toWorker } from '../../protocol'
import type { Readiness } from '../attachment'
import { killTime } from '../times'
import type { MasterConfig } from './options'
import type { Claim, Member } from './pool'
import type { Supervisor } from './supervisor'
import { type Circumstances, type Exit, judgeExit } from './verdict'

/** A crash closes the channel just before its exit is seen, and only the exit tells it from a disconnect. */
const EXIT_WAIT = 250

export class Child implements Member {
  id = 0
  pid = 0
  state: WorkerInfo['state'] = 'starting'
  readyAt: number | undefined
  exit: Exit | undefined
  worker: Worker | undefined
  private readonly outbox = new Outbox()
  readiness: Readiness | undefined
  readonly known: Circumstances = {}
  private openRequests = ''
  private readonly timers: (() => void)[] = []

  constructor(
    readonly slot: number,
    predecessor: Child | undefined,
    claim: Claim<Child> | undefined,
    private readonly config: MasterConfig,
    private readonly supervisor: Supervisor,
  ) {
    try {
      this.watch(supervisor.forker.fork(slot, claim?.tag), predecessor, claim)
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

  send(message: ToWorker, handle?: SendHandle): Promise<boolean> {
    const { worker } = this
    return worker ? this.outbox.post(() => toWorker.send(worker.process, message, handle)) : Promise.resolve(false)
  }

  stop(cause: 'stop' | 'retire' | 'orphan', signal = this.config.stopSignal, grace = this.config.grace): void {
    // One that was retired with a longer grace has no more than the cluster's once that stops.
    if (this.state === 'stopping' && cause === 'retire') return
    // Until it has reached throng(), it hears no message.
    if (!this.known.greeted) this.signal(signal)
    // JSON has no Infinity.
    void this.send({ type: 'stop', cause, signal, grace: Math.min(grace, Number.MAX_VALUE) })
    if (this.state === 'stopping') this.killAfter(grace)
    else this.leave(cause === 'retire' ? cause : 'stop', grace)
  }

  kill(reason: string): void {
    this.known.killedFor ??= reason
    this.signal('SIGKILL')
  }

  private signal(signal: NodeJS.Signals): void {
    if (this.pid) this.worker?.process.kill(signal)
  }

  private watch(worker: Worker, predecessor: Child | undefined, claim: Claim<Child> | undefined): void {
    this.worker = worker
    this.id = worker.id
    this.pid = worker.process.pid ?? 0
    // Once the process exists, an error is only a message or a signal that came too late.
    worker.on('error', (error) => this.pid || this.failedToFork(error))
    if (!this.pid) return
    process.nextTick(() => this.supervisor.forked(this, worker))
    dropLateSockets(worker.process)
    this.receiveFrom(worker)
    this.readiness = this.supervisor.traffic.watch(worker, predecessor?.worker, claim, (ready) => this.progress(ready))
    worker.on('disconnect', () => this.later(EXIT_WAIT, () => this.leave('leave')))
    worker.on('exit', (code: number | null, signal: NodeJS.Signals | null) =>
      this.end(judgeExit(code, signal, this.known, this.config)),
    )
  }

  private receiveFrom({ process: peer }: Worker): void {
    toMaster.on(peer, 'hello', ({ protocol }) => {
      const mismatch = protocolMismatch(PROTOCOL, protocol)
      if (mismatch) return this.kill(mismatch)
      this.outbox.open()
      this.known.greeted = true
      this.readiness?.add({})
    })
    toMaster.on(peer, 'booted', ({ running = false }) => this.readiness?.add({ booted: true, running }))
    toMaster.on(peer, 'ready', () => this.readiness?.add({ declared: true }))
    toMaster.on(peer, 'leaving', () => {
      this.leave('leave')
      // After any signal that the master got together with this worker, which it may read a turn later.
      void afterPoll(1).then(() => this.send({ type: 'heard' }))
    })
    toMaster.on(peer, 'requests', ({ open }) => {
      this.openRequests = open
    })
    toMaster.on(peer, 'crash', (report) => {
      this.known.crash ??= report
      if (report.drains) this.leave('crash')
    })
  }

  private progress(becameReady: boolean): void {
    if (becameReady) {
      this.state = 'ready'
      this.readyAt = now()
    }
    this.supervisor.progressed(this, becameReady)
  }

  leave(cause: ExitCause, grace = this.config.grace): void {
    if (this.state === 'stopping') return
    this.state = 'stopping'
    this.known.cause = cause
    this.killAfter(grace)
    this.supervisor.left(this, cause === 'leave' || cause === 'crash')
  }

  private killAfter(grace: number): void {
    this.later(killTime(grace), () => {
      const cut = this.openRequests && `, with ${this.openRequests} open; a longer grace gives requests more time`
      this.kill(`it was still running when grace (${grace} ms) ended${cut}`)
    })
  }

  private failedToFork(error: Error): void {
    forgetWorker(this.id)
    this.end({ code: null, signal: null, how: `could not be forked (${error.message})`, failed: true, cause: 'crash' })
  }

  private end(exit: Exit): void {
    if (this.exit) return
    this.exit = exit
    for (const cancel of this.timers) cancel()
    this.outbox.close()
    if (this.state !== 'stopping') {
      this.state = 'stopping'
      this.supervisor.left(this, false)
    }
    this.supervisor.exited(this, exit)
  }

  private later(time: number, action: () => void): void {
    if (!this.exit) this.timers.push(after(time, action))
  }
}
