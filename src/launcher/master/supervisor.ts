// Runs in the master: joins the worker processes to the pool, the traffic and the public events.
import type { Worker } from 'node:cluster'
import { EventEmitter } from 'node:events'
import type { ClusterEvents } from '../../contract'
import { advice } from '../../kit/advice'
import { after, afterPoll, now } from '../../kit/clock'
import { summaryOf } from '../../node/crash-reports'
import { toMaster } from '../../protocol'
import type { MasterTraffic } from '../attachment'
import { Child, type Parent } from './child'
import { Forker } from './fork'
import type { MasterConfig } from './options'
import { Pool, servedIn } from './pool'
import type { Served } from './served'
import type { Successor } from './successor'
import type { Exit } from './verdict'

/** After this many clean exits just after the boot, for each slot, there is a warning. */
const QUICK_EXITS = 5
const EXITS_AT_ONCE =
  'workers keep exiting with code 0 just after they start, and are reforked each time; see what they print, ' +
  'or, if they are meant to run once, '

export class Supervisor implements Parent {
  readonly events = new EventEmitter<ClusterEvents>().setMaxListeners(0)
  /** Emits what a plugin's worker half sends, as `:` and the name of its channel. */
  readonly pluginMessages = new EventEmitter().setMaxListeners(0)
  readonly children = new Set<Child>()
  readonly forker: Forker
  readonly pool: Pool<Child>
  private started = false
  /** `pending` until some worker has got through its boot, or one has failed in a way that all will. */
  private firstBoot: 'pending' | 'succeeded' | 'failed' = 'pending'
  /** How many workers in a row have exited cleanly just after their boot. */
  private quickExits = 0
  private lastCrash: string | undefined
  private stopping: { clean: boolean; done(clean: boolean): void } | undefined

  constructor(
    readonly config: MasterConfig,
    readonly traffic: MasterTraffic,
    private readonly onEnd: (trouble?: string) => void,
  ) {
    this.forker = new Forker(config)
    const fork = (slot: number, served: Served | undefined, successor?: Successor<Child>): Child => {
      const child = new Child(slot, served, successor, this)
      this.children.add(child)
      return child
    }
    const retire = (child: Child, successor?: Successor<Child>): void => {
      const { grace, reason } = successor?.conditions ?? {}
      // Deferred, as `leave` is. One that has begun to leave by itself is not going for the successor's reason.
      if (successor && child.pid && !child.isLeaving)
        process.nextTick(() => this.events.emit('replace', child.info, reason))
      child.stop('retire', undefined, grace)
    }
    const wake = (time: number, action: () => void): (() => void) => {
      const act = (): void => {
        action()
        this.checkSlots()
      }
      return after(time, act, { keepsAlive: true })
    }
    this.pool = new Pool({ now, after: wake, fork, retire, end: this.end }, config.respawn)
    this.pool.scale(config.count)
  }

  find(id: number): Child | undefined {
    for (const child of this.children) if (child.id === id) return child
    return undefined
  }

  /** Tells every worker to stop. Resolves once they are gone, to whether all of them ended well. */
  stop(cause: 'stop' | 'orphan', signal?: NodeJS.Signals): Promise<boolean> {
    this.pool.stop()
    this.traffic.stop()
    return new Promise((done) => {
      this.stopping ??= { clean: true, done }
      for (const child of this.children) child.stop(cause, signal)
      if (this.children.size === 0) done(true)
    })
  }

  /** Once every slot is ready, or empty for good: closes the ports that nobody wants, and emits `started`. */
  checkSlots(): void {
    if (this.stopping) return
    const allReady = this.pool.slots.every(({ worker }) => worker?.state === 'ready')
    const awaitsSockets = [...this.children].some(
      ({ state, readiness }) => state !== 'stopping' && !readiness.hasAllSockets,
    )
    if ((allReady || !this.pool.reforks) && !awaitsSockets) this.traffic.closeUnused()
    if (this.started || !allReady) return
    this.started = true
    this.events.emit('started')
  }

  forked(child: Child, worker: Worker): void {
    toMaster.on(worker.process, 'warning', ({ text }) => this.config.log.once(text))
    toMaster.on(worker.process, 'plugin', ({ name, body }, handle) =>
      this.pluginMessages.emit(`:${name}`, body, child.info, handle),
    )
    this.config.log.debug(`${child.name} was forked`)
    this.events.emit('fork', child.info)
  }

  progressed(child: Child, becameReady: boolean): void {
    if (child.readiness.bootSucceeded && this.firstBoot === 'pending') this.firstBoot = 'succeeded'
    const slot = this.pool.slots[child.slot]
    if (slot?.worker === child) slot.successor?.member?.readiness.compareWith(servedIn(slot))
    if (becameReady) {
      this.traffic.ready(child.worker as Worker)
      this.config.log.info(`${child.name} is ready`)
      this.events.emit('ready', child.info)
      this.pool.asSuccessor(child)?.ready()
    }
    this.checkSlots()
  }

  left(child: Child, hasAnnounced: boolean): void {
    if (child.worker) this.traffic.left(child.worker)
    const { stoppedFor, crash } = child.history
    const failure = stoppedFor === 'crash' && crash ? `crashed (${summaryOf(crash)})` : undefined
    // A turn later: if it leaves on a signal that every process got, the master's stop comes first and nothing is forked.
    if (hasAnnounced) void afterPoll(1).then(() => this.pool.left(child, failure))
    // Deferred, since a listener may call back into a pool that is in the middle of retiring this worker.
    process.nextTick(() => {
      if (child.pid) this.events.emit('leave', child.info, child.timeLeft)
      this.checkSlots()
    })
  }

  crashed(child: Child, error: string): void {
    process.nextTick(() => this.events.emit('crash', child.info, error))
  }

  exited(child: Child, { code, signal, cause, how, failed, isPermanent }: Exit): void {
    const { stopping } = this
    const slot = this.pool.slots[child.slot]
    const hadSlot = slot?.worker === child
    this.children.delete(child)
    process.nextTick(() => child.pid && this.events.emit('exit', child.info, code, signal, cause, how))
    if (isPermanent && failed && hadSlot) this.failStart(`the app cannot start: worker ${child.id} ${how}`)
    // Whoever asked for a successor reports its failure.
    const level = failed && !this.pool.asSuccessor(child) && this.firstBoot !== 'failed' ? 'warn' : 'info'
    const repeatsError = this.lastCrash !== undefined && this.lastCrash === child.history.crash?.reason
    // The refork comes first, since a log line can take milliseconds.
    this.pool.exited(child, how, failed, failed && child.readiness.failedAtBoot(repeatsError))
    if (failed) this.lastCrash = child.history.crash?.reason
    this.quickExits = cause === 'leave' && child.readiness.isShortLived ? this.quickExits + 1 : 0
    if (this.quickExits >= QUICK_EXITS * Math.max(this.pool.count, 1) && this.pool.reforks)
      this.config.log.once(EXITS_AT_ONCE + advice('set lifetime: 0', 'add --lifetime 0'))
    const isReplaced = hadSlot && (slot.worker !== undefined || slot.nextTry !== undefined)
    this.config.log[level](`${child.name} ${how}${isReplaced ? '; starting a replacement' : ''}`)
    if (stopping && failed) stopping.clean = false
    if (stopping && this.children.size === 0) stopping.done(stopping.clean)
  }

  /** Ends a start that waiting cannot cure, unless a `lifetime` or a plugin says to wait. */
  private failStart(reason: string): void {
    if (this.firstBoot !== 'pending' || !this.pool.reforks || this.config.respawn.giveUpAfter === Infinity) return
    this.firstBoot = 'failed'
    this.end(reason)
  }

  private readonly end = (trouble?: string): void => {
    this.pool.stop()
    // In a later tick, so that the `exit` event of the worker that caused this comes first.
    process.nextTick(this.onEnd, trouble)
  }
}
