// Runs in the master: the reconciler. It touches no process and no clock but through its host.
// A slot has a worker, and perhaps a successor. docs/internals.md has the diagram.
import type { Member } from './member'
import { type Respawn, reforkDelay, stableAfter } from './respawn'
import type { Served } from './served'
import { type Conditions, Successor } from './successor'

export interface Host<M extends Member> {
  now(): number
  after(time: number, action: () => void): () => void
  /** Starts a worker in a slot that has `served` this. Neither this nor `retire` calls back at once. */
  fork(slot: number, served: Served | undefined, successor?: Successor<M>): M
  /** `successor` is the one that it makes way for, if any. */
  retire(member: M, successor?: Successor<M>): void
  /** No worker will be forked again. `trouble` says why, unless the end is a clean one. */
  end(trouble?: string): void
}

interface Slot<M extends Member> {
  readonly index: number
  worker?: M | undefined
  successor?: Successor<M> | undefined
  /** The worker that left last, and when. */
  former?: { member: M; leftAt: number; failure?: string | undefined }
  /** How many workers have left since one stayed up. */
  departures: number
  /** How many of the latest workers failed in a row. */
  failures: number
  /** Its record, as its former workers left it. `servedIn()` gives the current one. */
  served?: Served | undefined
  /** While it has no worker: when it will be reforked, if ever. */
  nextTry?: number | undefined
}

/** What a slot last served. A worker that is not ready yet has not changed that. */
export function servedIn<M extends Member>({ worker, served }: Slot<M>): Served | undefined {
  return worker?.record ?? served
}

export class Pool<M extends Member> {
  /** The most processes beyond one for each slot. With 0, a slot never has two processes. */
  surge = Infinity
  readonly slots: Slot<M>[] = []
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

  /** The successor whose process `member` is, if it is one. */
  asSuccessor(member: M): Successor<M> | undefined {
    const successor = this.slots[member.slot]?.successor
    return successor?.member === member ? successor : undefined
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
    for (const slot of this.slots) {
      this.takeSuccessor(slot)?.fail('the cluster is stopping')
      slot.nextTry = undefined
    }
  }

  scale(count: number): void {
    for (const slot of this.slots.splice(count)) {
      for (const member of [slot.successor?.member, slot.worker]) if (member) this.host.retire(member)
      slot.successor?.fail('the slot was scaled away')
    }
    while (this.count < count) this.slots.push({ index: this.count, departures: 0, failures: 0 })
    this.reconcile()
  }

  /** Resolves to the successor's process once that has taken over. A slot that has a successor already gets no other. */
  async replace({ id, slot: index }: { id?: number; slot: number }, conditions: Conditions<M>): Promise<M> {
    const slot = this.slots[index]
    if (this.phase === 'stopped') throw new Error('the cluster is stopping')
    if (!slot) throw new Error(`there is no slot ${index}`)
    if (id !== undefined && id !== slot.worker?.id) {
      if (id !== slot.successor?.member?.id) throw new Error(`worker ${id} is gone or already stopping`)
      const promoted = await slot.successor.outcome.promise
      // Whoever asked for that successor hears of its takeover first: reload chooses the next fork's release by it.
      await new Promise<void>((resolve) => this.host.after(0, resolve))
      return this.replace(promoted, conditions)
    }
    slot.successor ??= new Successor(conditions, this.host.after, (takesOver) => this.decide(slot, takesOver))
    const { outcome } = slot.successor
    this.reconcile()
    return outcome.promise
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
      // A successor may be the cure, as in a reload that mends a crash loop.
      const mayRecover = this.slots.some(({ successor }) => successor)
      if (this.phase === 'running' && this.host.now() >= this.giveUpAt && !mayRecover) {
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
    if (slot?.successor?.member === member) this.takeSuccessor(slot)?.lost(how)
    if (slot?.worker !== member) return
    if (!atBoot && this.stayedUp(member)) slot.departures = slot.failures = 0
    this.takeWorker(slot)
    slot.departures++
    slot.former = { member, leftAt: this.host.now() }
  }

  private takeWorker(slot: Slot<M>): M | undefined {
    const { worker } = slot
    const served = servedIn(slot)
    slot.served = served && { ...served, isServing: false }
    slot.worker = undefined
    return worker
  }

  private takeSuccessor(slot: Slot<M>): Successor<M> | undefined {
    const { successor } = slot
    slot.successor = undefined
    return successor
  }

  private retireWorker(slot: Slot<M>): void {
    const worker = this.takeWorker(slot)
    if (worker) this.host.retire(worker, slot.successor)
  }

  /** The successor becomes the slot's worker, or else it is retired. */
  private decide(slot: Slot<M>, takesOver: boolean): void {
    if (takesOver) this.retireWorker(slot)
    const member = this.takeSuccessor(slot)?.member as M
    if (takesOver) slot.worker = member
    else this.host.retire(member)
    this.reconcile()
  }

  private fork(slot: Slot<M>, successor?: Successor<M>): M {
    const member = this.host.fork(slot.index, servedIn(slot), successor)
    this.alive.add(member)
    return member
  }

  private aliveIn({ index }: Slot<M>): M[] {
    return [...this.alive].filter((member) => member.slot === index)
  }

  /** An empty slot waits for its former workers to exit, so one that has disconnected by itself gets only `grace` now. */
  private hurry(slot: Slot<M>): void {
    for (const member of this.aliveIn(slot)) this.host.retire(member)
  }

  /** Forks the slot's successor if `surge` leaves room for it. */
  private startSuccessor(slot: Slot<M>): void {
    const { successor } = slot
    if (!successor || successor.member) return
    if (this.surge === 0) this.retireWorker(slot)
    // A slot that nobody serves does not wait for other slots' workers to drain.
    const extra =
      slot.worker?.readyAt !== undefined
        ? this.alive.size - this.slots.filter(({ worker }) => worker).length
        : this.slots.filter((other) => other.successor?.member).length
    const hasRoom = this.surge === 0 ? this.aliveIn(slot).length === 0 : extra < this.surge
    if (hasRoom) successor.forked(this.fork(slot, successor))
    else if (this.surge === 0) this.hurry(slot)
  }

  /** When an empty slot is to be forked. Undefined if its successor takes the place, or it is a refork after the lifetime. */
  private nextTryOf(slot: Slot<M>, now: number): number | undefined {
    if (slot.worker || (this.surge === 0 && slot.successor)) return undefined
    if (!slot.former) return now
    const due = slot.former.leftAt + reforkDelay(this.respawn, slot.departures, slot.failures)
    // The master gives up only when a worker fails, so the back-off is shortened for one attempt at `giveUpAt`. Past that
    // time it is skipped only if no process is alive that could fail instead.
    const at = Math.max(now < this.giveUpAt || this.alive.size === 0 ? Math.min(due, this.giveUpAt) : due, now)
    return at < this.reforkUntil ? at : undefined
  }

  /** Forks the slot's worker if it has none, and one is due. */
  private fill(slot: Slot<M>, now: number): void {
    slot.nextTry = this.nextTryOf(slot, now)
    // A worker that has left may still be draining, and writing to files that its replacement would read.
    const mustWait = this.surge === 0 && this.aliveIn(slot).length > 0
    if (slot.nextTry !== now) return
    if (mustWait) return this.hurry(slot)
    slot.nextTry = undefined
    slot.worker = this.fork(slot)
  }

  /** Forks whatever the slots lack and is due, and wakes again for what is not due yet. */
  private reconcile(): void {
    if (this.phase !== 'running') return
    this.cancelWake()
    const now = this.host.now()
    const reforks = now < this.reforkUntil
    for (const slot of this.slots) {
      this.startSuccessor(slot)
      this.fill(slot, now)
    }
    const wakeAt = Math.min(
      this.reforkUntil,
      ...this.slots.map(({ nextTry = now }) => (nextTry > now ? nextTry : Infinity)),
    )
    // This timer also keeps the master alive for the whole lifetime.
    if (reforks) this.cancelWake = this.host.after(wakeAt - now, () => this.reconcile())
    else if (this.alive.size === 0 && this.count > 0) {
      const failure = this.slots.find((slot) => slot.former?.failure)?.former?.failure
      this.host.end(failure && `the lifetime is over, and ${failure}`)
    }
  }
}
