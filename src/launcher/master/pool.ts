// Runs in the master: the reconciler. It touches no process and no clock but through its host.
import { type Deferred, deferred } from '../../kit/deferred'
import { type Respawn, reforkDelay, stableAfter } from './respawn'

export interface Member {
  readonly id: number
  readonly slot: number
  /** When it became ready, if it has. */
  readonly readyAt: number | undefined
}

export interface Host<M extends Member> {
  now(): number
  after(time: number, action: () => void): () => void
  /** Starts a worker in the place of `predecessor`. Neither this nor `retire` calls back at once. */
  fork(slot: number, predecessor: M | undefined, trial?: Conditions<M>): M
  retire(member: M, grace?: number): void
  /** No worker will be forked again. `trouble` says why, unless the end is a clean one. */
  end(trouble?: string): void
}

/** A replacement in progress. */
interface Trial<M> extends Conditions<M>, Deferred<M> {
  successor?: M
  cancelTimer(): void
}

export interface Conditions<M> {
  timeout: number
  settle: number
  /** For the old worker. */
  grace?: number | undefined
  check?: ((successor: M) => Promise<unknown>) | undefined
  confirm?: ((successor: M) => Promise<unknown>) | undefined
  tag?: unknown
}

interface Slot<M> {
  holder?: M | undefined
  trial?: Trial<M> | undefined
  /** The holder that left last, and when. */
  former?: { member: M; leftAt: number; failure?: string | undefined }
  departures: number
  failures: number
  /** The last of its former holders that got ready. */
  served?: M
}

export class Pool<M extends Member> {
  /** The most processes that successors may bring the cluster to, beyond one for each slot. */
  surge = Infinity
  private readonly slots: Slot<M>[] = []
  /** Every worker that has not exited, with or without a slot. */
  private readonly alive = new Set<M>()
  private readonly accounted = new WeakSet<M>()
  private phase: 'new' | 'running' | 'stopped' = 'new'
  private reforkUntil = Infinity
  private failingSince: number | undefined
  private cancelWake = (): void => {}

  constructor(
    private readonly host: Host<M>,
    private readonly respawn: Respawn,
  ) {}

  get count(): number {
    return this.slots.length
  }

  /** Whether a worker that leaves now is reforked. */
  get reforks(): boolean {
    return this.phase === 'running' && this.host.now() < this.reforkUntil
  }

  /** Who holds each slot. */
  holders(): (M | undefined)[] {
    return this.slots.map((slot) => slot.holder)
  }

  isSuccessor(member: M): boolean {
    return this.slots[member.slot]?.trial?.successor === member
  }

  start(lifetime: number): void {
    if (this.phase !== 'new') return
    this.phase = 'running'
    this.reforkUntil = this.host.now() + lifetime
    // A cluster that starts empty has nothing to keep alive.
    if (this.count > 0) this.reconcile()
  }

  stop(): void {
    this.phase = 'stopped'
    this.cancelWake()
    for (const slot of this.slots) this.endTrial(slot)?.reject(new Error('the cluster is stopping'))
  }

  scale(count: number): void {
    for (const slot of this.slots.splice(count)) {
      this.abandon(slot, 'the slot was scaled away')
      if (slot.holder) this.host.retire(slot.holder)
    }
    while (this.count < count) this.slots.push({ departures: 0, failures: 0 })
    this.reconcile()
  }

  async replace(target: { id?: number; slot: number }, conditions: Conditions<M>): Promise<M> {
    const slot = this.slots[target.slot]
    if (this.phase === 'stopped') throw new Error('the cluster is stopping')
    if (!slot) throw new Error(`there is no slot ${target.slot}`)
    if (target.id !== undefined && target.id !== slot.holder?.id) {
      if (target.id !== slot.trial?.successor?.id) throw new Error(`worker ${target.id} is gone or already stopping`)
      return this.replace(await slot.trial.promise, conditions)
    }
    if (slot.trial) return slot.trial.promise
    const trial: Trial<M> = { ...conditions, ...deferred<M>(), cancelTimer() {} }
    slot.trial = trial
    this.reconcile()
    return trial.promise
  }

  ready(member: M): void {
    const slot = this.slots[member.slot]
    const trial = slot?.trial
    if (!slot || trial?.successor !== member) return
    const promote = (): void => {
      if (slot.trial !== trial) return
      if (slot.holder) this.host.retire(slot.holder, trial.grace)
      slot.holder = member
      this.endTrial(slot)?.resolve(member)
    }
    const settled = (): void => {
      if (trial.confirm) trial.confirm(member).then(promote, (error: Error) => this.refuse(member, error.message))
      else promote()
    }
    trial.cancelTimer()
    if (trial.settle > 0) trial.cancelTimer = this.host.after(trial.settle, settled)
    else settled()
  }

  /** Ends a successor's trial, and keeps the old worker. */
  refuse(member: M, reason: string): void {
    if (!this.isSuccessor(member)) return
    this.abandon(this.slots[member.slot] as Slot<M>, reason)
    this.reconcile()
  }

  /** A worker has stopped serving, though its process may go on for a while. `failure` says how it crashed, if it did. */
  left(member: M, failure?: string): void {
    this.vacate(member, failure ?? 'disconnected')
    if (failure) this.account(member, failure, true, false)
    this.reconcile()
  }

  /** A worker's process is gone. `atBoot` means that it failed before it ever served, however long that took. */
  exited(member: M, how: string, failed: boolean, atBoot = false): void {
    this.vacate(member, how, atBoot)
    this.alive.delete(member)
    this.account(member, how, failed, atBoot)
    this.reconcile()
  }

  /** Counts a worker's end, once, towards the back-off and giving up. */
  private account(member: M, how: string, failed: boolean, atBoot: boolean): void {
    if (this.accounted.has(member)) return
    this.accounted.add(member)
    const slot = this.slots[member.slot]
    if (slot?.former?.member === member) {
      slot.failures = failed ? slot.failures + 1 : 0
      slot.former.failure = failed ? `worker ${member.id} ${how}` : undefined
      // Others are most likely in the same long boot, until they have outlived it.
      const bootTime = atBoot ? this.uptime(member) : 0
      const others = [...this.alive].filter((other) => !this.accounted.has(other))
      const healthy = !failed || [member, ...others].some((other) => this.stayedUp(other, bootTime))
      this.failingSince = healthy ? undefined : (this.failingSince ?? this.host.now())
      if (this.phase === 'running' && this.host.now() >= this.giveUpAt) {
        this.host.end(`giving up: no worker has stayed up for ${this.respawn.giveUpAfter} ms; ${slot.former.failure}`)
      }
    } else if (this.stayedUp(member)) this.failingSince = undefined
  }

  private get giveUpAt(): number {
    return (this.failingSince ?? Infinity) + this.respawn.giveUpAfter
  }

  private uptime(member: M): number {
    return member.readyAt === undefined ? 0 : this.host.now() - member.readyAt
  }

  private stayedUp(member: M, bootTime = 0): boolean {
    return this.uptime(member) >= bootTime + stableAfter(this.respawn)
  }

  private vacate(member: M, how: string, atBoot = false): void {
    const slot = this.slots[member.slot]
    if (slot?.trial?.successor === member) {
      const when = member.readyAt === undefined ? 'before it was ready' : 'before it had settled'
      this.endTrial(slot)?.reject(new Error(`worker ${member.id} ${how} ${when}`))
    }
    if (slot?.holder !== member) return
    if (!atBoot && this.stayedUp(member)) slot.departures = slot.failures = 0
    if (member.readyAt !== undefined) slot.served = member
    slot.departures++
    slot.holder = undefined
    slot.former = { member, leftAt: this.host.now() }
  }

  private endTrial(slot: Slot<M>): Trial<M> | undefined {
    const { trial } = slot
    slot.trial = undefined
    trial?.cancelTimer()
    return trial
  }

  private abandon(slot: Slot<M>, reason: string): void {
    const trial = this.endTrial(slot)
    if (trial?.successor) this.host.retire(trial.successor)
    trial?.reject(new Error(reason))
  }

  private fork(index: number, slot: Slot<M>): M {
    const member = this.host.fork(index, slot.holder ?? slot.served, slot.trial)
    this.alive.add(member)
    return member
  }

  /** Forks the successor once there is room for it. An empty slot always has room. */
  private beginTrial(index: number, slot: Slot<M>, trial: Trial<M>): void {
    if (trial.successor) return
    if (slot.holder && this.alive.size - this.holders().filter(Boolean).length >= this.surge) return
    const successor = this.fork(index, slot)
    trial.successor = successor
    const late = `worker ${successor.id} was not ready within ${trial.timeout} ms`
    trial.cancelTimer = this.host.after(trial.timeout, () => this.refuse(successor, late))
  }

  /** Forks whatever the slots lack and is due, and wakes again for what is not due yet. */
  private reconcile(): void {
    if (this.phase !== 'running') return
    this.cancelWake()
    const now = this.host.now()
    const reforks = now < this.reforkUntil
    let wakeAt = this.reforkUntil
    for (const [index, slot] of this.slots.entries()) {
      if (slot.trial) this.beginTrial(index, slot, slot.trial)
      else if (!slot.holder && (!slot.former || reforks)) {
        const due = (slot.former?.leftAt ?? now) + reforkDelay(this.respawn, slot.departures, slot.failures)
        // Giving up takes a failure, so one last attempt is made when its time has come.
        const at = now < this.giveUpAt || this.alive.size === 0 ? Math.min(due, this.giveUpAt) : due
        if (at <= now) slot.holder = this.fork(index, slot)
        else wakeAt = Math.min(wakeAt, at)
      }
    }
    // This timer also keeps the master alive for the whole lifetime.
    if (reforks) this.cancelWake = this.host.after(wakeAt - now, () => this.reconcile())
    else if (this.alive.size === 0 && this.count > 0) {
      const failure = this.slots.find((slot) => slot.former?.failure)?.former?.failure
      this.host.end(failure && `the lifetime is over, and ${failure}`)
    }
  }
}
