// Runs in the master: one reload. It replaces the slots batch by batch, waits out the probation, and can go back.
import type { Cluster, WorkerInfo } from '../../contract'
import { within } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import { Batch } from './batch'
import { Crashes } from './crashes'
import type { Release } from './release'
import type { Releases } from './releases'
import type { ReloadSettings } from './settings'
import type { Slots } from './slots'
import { SuccessorReport } from './successor-report'

/** What all the reloads of a cluster share. */
export interface RolloutContext {
  cluster: Cluster
  settings: ReloadSettings
  releases: Releases
  slots: Slots
  tell(text: string): void
  isAnotherQueued(): boolean
}

export class Rollout {
  private release: Release | undefined
  readonly crashes: Crashes
  /** The successors that have not taken over: those still on their way, and those that failed. */
  private readonly successors = new Set<SuccessorReport>()
  /** The slots whose old worker this reload has retired. */
  private readonly vacated = new Set<number>()

  constructor(private readonly context: RolloutContext) {
    const hasTakenOver = (worker: WorkerInfo): boolean =>
      this.isNew(worker) && ![...this.successors].some((successor) => successor.worker?.id === worker.id)
    this.crashes = new Crashes(context.cluster, context.settings, hasTakenOver)
  }

  /** Rejects with the reason to abandon the reload. `from` are the folders that throngctl was run in. */
  async run(from: readonly string[]): Promise<void> {
    const { cluster, settings, releases } = this.context
    const release = releases.begin(from)
    if (!release) return
    this.release = release
    const size = settings.surge === 0 ? settings.batch : Math.min(settings.batch, settings.surge)
    // The count may change on the way, so a short batch need not be the last.
    for (let next = 0; next < cluster.count; ) {
      const slots = Array.from({ length: Math.min(size, cluster.count - next) }, (_, at) => next + at)
      next += slots.length
      const batch = new Batch(slots.length)
      await Promise.all(slots.map((slot) => batch.run((confirm) => this.upgradeSlot(slot, release, confirm))))
      if (batch.failure) throw batch.failure
      if (this.crashes.firstFailure) throw new Error(this.crashes.firstFailure)
    }
    releases.advance('all')
    if (settings.probation > 0) await this.probation()
    releases.accept(release)
  }

  /** Puts the slots back on the last good release where that is possible. Resolves to what runs now, in words. */
  async rollBack(): Promise<string> {
    const { cluster, releases, slots } = this.context
    const good = this.release && releases.abandon(this.release)
    if (slots.isStopping) return 'nothing is rolled back'
    const started = cluster.workers().filter((worker) => this.isNew(worker) && worker.state !== 'stopping')
    const changed = [...new Set([...this.vacated, ...started.map(({ slot }) => slot)])].sort((a, b) => a - b)
    if (good) for (const slot of changed) await this.rollBackSlot(slot, good)
    return this.describe(
      changed.filter((slot) => slot < cluster.count),
      good,
    )
  }

  /** Stops watching for crashes. Returns the warnings, as parts of a sentence. */
  end(): string[] {
    this.crashes.close()
    const ofVariables = this.release?.variables.warning
    return [...this.crashes.warnings(), ...(ofVariables ? [ofVariables] : [])]
  }

  private async upgradeSlot(slot: number, release: Release, confirm: () => Promise<void>): Promise<void> {
    const { cluster, settings, releases, slots, tell, isAnotherQueued } = this.context
    let hasFailedBeforeFork = false
    for (let attempt = 1; slot < cluster.count; attempt++) {
      const successor = new SuccessorReport()
      this.successors.add(successor)
      if (settings.surge === 0) this.vacated.add(slot)
      try {
        await slots.upgrade(slot, release, successor, confirm)
        // recycle or guard was already replacing this slot, from the old release, so it must be done again.
        if (!successor.worker) continue
        this.successors.delete(successor)
        this.vacated.add(slot)
        releases.advance(slot)
        return tell(`slot ${slot}: worker ${successor.worker.id} (pid ${successor.worker.pid}) serves`)
      } catch (error) {
        // A reload signal sent to the whole group kills a successor that has not reached throng(): no fault of its code.
        // The master may see that exit before its own copy of the signal, which asks for the next reload.
        const wasSignalled = this.crashes.signalled.delete(slot) && (attempt === 1 || isAnotherQueued())
        // With no fork, what failed was another plugin's replacement or, if it happens again, a `beforeFork` hook.
        const mayRetry = successor.forked ? wasSignalled : !hasFailedBeforeFork
        hasFailedBeforeFork ||= !successor.forked
        if (slots.isStopping || (slot < cluster.count && !mayRetry)) throw await successor.explain(error as Error)
      } finally {
        successor.close()
      }
    }
  }

  private async probation(): Promise<void> {
    const { cluster, settings, slots, tell } = this.context
    const hasFailed = (): boolean => this.crashes.firstFailure !== undefined
    tell(`every slot runs the new code, which is on probation for ${settings.probation} ms`)
    await this.waitFor(hasFailed, settings.probation)
    // A worker that has crashed answers its requests before it exits, and only the exit tells why it left.
    const leaving = new Set(
      cluster.workers().flatMap((one) => (this.isNew(one) && one.state === 'stopping' ? one.id : [])),
    )
    await this.waitFor(() => hasFailed() || !cluster.workers().some(({ id }) => leaving.has(id)), cluster.grace)
    if (slots.isStopping) throw new Error('the cluster is stopping')
    if (hasFailed()) throw new Error(this.crashes.firstFailure)
  }

  /** Puts the slot back on the good release, if it can. */
  private async rollBackSlot(slot: number, good: Release): Promise<void> {
    const { cluster, settings, slots, tell } = this.context
    const isRefilling = (): boolean =>
      !cluster.owner(slot) &&
      cluster.workers().some((one) => one.slot === slot && one.state === 'starting' && !this.isNew(one))
    // A second try, since the first may join another's replacement.
    for (let tries = 2; tries > 0; tries--) {
      // The cluster itself reforks an empty slot, from the good release.
      await this.waitFor(() => !isRefilling(), settings.timeout)
      const owner = cluster.owner(slot)
      if (slots.isStopping || slot >= cluster.count || (owner && !this.isNew(owner))) return
      tell(`slot ${slot}: going back to ${good.folder}`)
      await slots.replace(slot, good).catch(() => {})
    }
  }

  private describe(changed: number[], good: Release | undefined): string {
    const { cluster } = this.context
    const owners = Array.from({ length: cluster.count }, (_, slot) => cluster.owner(slot) ?? []).flat()
    const old = owners.filter((worker) => this.crashes.isOld(worker))
    if (changed.length === 0)
      return (
        ['no old worker is serving', 'the old worker keeps serving'][old.length] ??
        `the ${old.length} old workers keep serving`
      )
    const restored = (good ? owners.filter((worker) => !this.isNew(worker)) : old).map(({ slot }) => slot)
    const others = changed.filter((slot) => !restored.includes(slot))
    if (good && others.length === 0) return `every slot is back on ${good.folder}`
    const [fresh, empty] = [others.filter((slot) => cluster.owner(slot)), others.filter((slot) => !cluster.owner(slot))]
    const why = good ? 'going back failed' : 'the old release is no longer on disk'
    const unserved = empty.length > 0 ? `, and no worker is ready in ${listed(empty)}` : ''
    return `${why}, so the new code runs in ${listed(fresh)} and the old in ${listed(restored)}${unserved}`
  }

  private isNew(worker: WorkerInfo): boolean {
    return this.release !== undefined && this.context.releases.of(worker) === this.release
  }

  /** Resolves when `condition` holds or the cluster stops, or else after `time`. */
  private async waitFor(condition: () => boolean, time: number): Promise<void> {
    const { cluster, slots } = this.context
    const { promise, resolve } = deferred()
    const look = (): unknown => (slots.isStopping || condition()) && resolve()
    cluster.on('ready', look).on('exit', look).on('stopping', look)
    look()
    await within(time, promise)
    cluster.off('ready', look).off('exit', look).off('stopping', look)
  }
}

function listed(slots: number[]): string {
  return slots.length === 0 ? 'no slot' : `slot${slots.length === 1 ? '' : 's'} ${slots.join(', ')}`
}
