// Runs in the master: the reconciler. It touches no process and no clock but through its host.
import type { Takeover } from './readiness'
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
  fork(slot: number, predecessor: M | undefined, claim?: Claim<M>): M
  retire(member: M, grace?: number): void
  /** No worker will be forked again. `trouble` says why, unless the end is a clean one. */
  end(trouble?: string): void
}

/** A request to put a successor into a slot. While it lasts, that slot is not reforked. */
export interface Claim<M> extends Takeover {
  readonly tag: unknown
  readonly successor: M | undefined
  /** The most processes beyond one for each slot. With 0, the holder must exit before the successor is forked. */
  readonly surge: number
  /** Time for the holder to finish. */
  readonly grace: number | undefined
  forked(successor: M): void
  ready(): void
  lost(successor: M, how: string): void
  cancel(reason: string): void
}

interface Slot<M> {
  holder?: M | undefined
  claim?: Claim<M> | undefined
  /** The holder that left last, and when. */
  former?: { member: M; leftAt: number; failure?: string | undefined }
  /** How many holders have left since one stayed up. */
  departures: number
  /** How many of the latest holders failed in a row. */
  failures: number
  /** The last of its former holders that got ready. */
  lastReady?: M
  /** Nothing is forked in this slot until this worker has exited. */
  awaited?: M | undefined
}

export class Pool<M extends Member> {
  private readonly slots: Slot<M>[] = []
  /** Every worker that has not exited, with or without a slot. */
  private readonly alive = new Set<M>()
  private readonly accounted = new WeakSet<M>()
  private phase: 'new' | 'running' | 'stopped' = 'new'
  private reforkUntil = Infinity
  private failingSince: number | undefined
  private cancelWake = (): void => {}

  constructor(
    readonly host: Host<M>,
    private readonly respawn: Respawn,
  ) {}

  get count(): number {
    return this.slots.length
  }

  get isStopped(): boolean {
    return this.phase === 'stopped'
  }

  /** Whether a worker that leaves now is reforked. */
  get reforks(): boolean {
    return this.phase === 'running' && this.host.now() < this.reforkUntil
  }

  /** Who holds each slot. */
  holders(): (M | undefined)[] {
    return this.slots.map((slot) => slot.holder)
  }

  /** The claim whose successor `member` is, if any. */
  claimOf(member: M): Claim<M> | undefined {
    const claim = this.slots[member.slot]?.claim
    return claim?.successor === member ? claim : undefined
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
    for (const slot of this.slots) this.takeClaim(slot)?.cancel('the cluster is stopping')
  }

  scale(count: number): void {
    for (const slot of this.slots.splice(count)) {
      for (const member of [slot.claim?.successor, slot.holder]) if (member) this.host.retire(member)
      slot.claim?.cancel('the slot was scaled away')
    }
    while (this.count < count) this.slots.push({ departures: 0, failures: 0 })
    this.reconcile()
  }

  claim(index: number, claim: Claim<M>): void {
    const slot = this.slots[index] as Slot<M>
    slot.claim = claim
    this.reconcile()
  }

  /** Ends a claim. The `winner` holds the slot, and the other is retired. */
  decide(index: number, winner: 'holder' | 'successor'): void {
    const slot = this.slots[index] as Slot<M>
    const claim = this.takeClaim(slot)
    const [stays, goes] = winner === 'holder' ? [slot.holder, claim?.successor] : [claim?.successor, slot.holder]
    if (goes) this.host.retire(goes, winner === 'successor' ? claim?.grace : undefined)
    if (claim?.surge === 0) slot.awaited = goes
    slot.holder = stays
    this.reconcile()
  }

  /** A worker has stopped serving, though its process may go on for a while. `failure` says how it crashed, if it did. */
  left(member: M, failure?: string): void {
    this.vacate(member, failure ?? 'disconnected')
    if (failure) this.account(member, failure, true, false)
    this.reconcile()
  }

  /** A worker's process is gone. `atBoot` means that it failed before it ever served, though it counted as ready. */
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
      // After a slow boot that failed, another worker counts as healthy only once it has run for longer than that boot.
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
    if (slot?.claim?.successor === member) this.takeClaim(slot)?.lost(member, how)
    if (slot?.holder !== member) return
    if (!atBoot && this.stayedUp(member)) slot.departures = slot.failures = 0
    if (member.readyAt !== undefined) slot.lastReady = member
    slot.departures++
    slot.holder = undefined
    slot.former = { member, leftAt: this.host.now() }
  }

  private takeClaim(slot: Slot<M>): Claim<M> | undefined {
    const { claim } = slot
    slot.claim = undefined
    return claim
  }

  private fork(index: number, slot: Slot<M>): M {
    // A holder that is still booting does not show yet which ports the slot's worker must listen on.
    const predecessor = slot.holder?.readyAt === undefined ? (slot.lastReady ?? slot.holder) : slot.holder
    const member = this.host.fork(index, predecessor, slot.claim)
    this.alive.add(member)
    return member
  }

  /** Forks a claim's successor if its surge leaves room. An empty slot always has room for one process. */
  private startSuccessor(index: number, slot: Slot<M>, claim: Claim<M>): void {
    if (claim.surge === 0) {
      if (slot.holder) this.host.retire(slot.holder, claim.grace)
      if (slot.holder?.readyAt !== undefined) slot.lastReady = slot.holder
      slot.holder = undefined
      if ([...this.alive].some((member) => member.slot === index)) return
    } else if (slot.holder && this.alive.size - this.holders().filter(Boolean).length >= claim.surge) return
    claim.forked(this.fork(index, slot))
  }

  /** Forks whatever the slots lack and is due, and wakes again for what is not due yet. */
  private reconcile(): void {
    if (this.phase !== 'running') return
    this.cancelWake()
    const now = this.host.now()
    const reforks = now < this.reforkUntil
    let wakeAt = this.reforkUntil
    for (const [index, slot] of this.slots.entries()) {
      if (slot.awaited && this.alive.has(slot.awaited)) continue
      if (slot.claim) {
        if (!slot.claim.successor) this.startSuccessor(index, slot, slot.claim)
      } else if (!slot.holder && (!slot.former || reforks)) {
        const due = (slot.former?.leftAt ?? now) + reforkDelay(this.respawn, slot.departures, slot.failures)
        // Only a failure makes the master give up, so the back-off is cut short for one last attempt at that time. Once
        // that time has passed, the same holds only if no worker is left whose failure could decide.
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
