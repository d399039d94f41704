// Runs in the master: one reload. It replaces the slots batch by batch, waits out the probation, and can go back.
import type { Cluster, WorkerInfo } from '../../contract'
import { after, within } from '../../kit/clock'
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
  /** Resolves when the retired workers have stopped accepting. */
  handedOver(): Promise<void>
}

export class Rollout {
  private release: Release | undefined
  readonly crashes: Crashes
  /** The successors that have not taken over: those still on their way, and those that failed. */
  private readonly successors = new Set<SuccessorReport>()
  /** The slots whose old worker this reload has retired. */
  private readonly vacated = new Set<number>()
  /** By slot: how many ports the old code has. A rollback must not wait for those that the new code has added. */
  private readonly oldPorts: readonly (number | undefined)[]

  constructor(private readonly context: RolloutContext) {
    this.oldPorts = context.cluster.slots().map(({ ports }) => ports)
    const hasTakenOver = (worker: WorkerInfo): boolean =>
      this.isNew(worker) && ![...this.successors].some((successor) => successor.worker?.id === worker.id)
    this.crashes = new Crashes(context.cluster, context.settings, hasTakenOver)
  }

  /** Rejects with the reason to abandon the reload. `from` are the folders that throngctl was run in. */
  async run(from: readonly string[]): Promise<void> {
    const { settings, releases, slots, handedOver } = this.context
    if (slots.isStopping) throw new Error('the cluster is stopping')
    const release = releases.begin(from)
    if (!release) return
    this.release = release
    const size = settings.surge === 0 ? settings.batch : Math.min(settings.batch, settings.surge)
    for (let next = this.slotsToGo(size); next.length > 0; next = this.slotsToGo(size)) {
      const batch = new Batch(next.length)
      await Promise.all(next.map((slot) => batch.run((confirm) => this.upgradeSlot(slot, release, confirm))))
      if (batch.failure) throw batch.failure
      await this.throwIfCrashed()
    }
    releases.advance('all')
    if (settings.probation > 0) await this.probation()
    await handedOver()
    // Last, so that no crash comes between this and the verdict.
    await this.throwIfCrashed()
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
    await this.context.handedOver()
    return this.describe(
      changed.filter((slot) => slot < cluster.count),
      good,
    )
  }

  /** Stops watching for crashes. Returns the warnings, as parts of a sentence. */
  end(): string[] {
    this.crashes.close()
    return [...this.crashes.warnings(), ...(this.release ? this.context.releases.warningsOf(this.release) : [])]
  }

  /**
   * The next batch. It is chosen anew each time, since slots may come and go on the way. Those that skip the check come
   * last, so that they never run a release which fails it.
   */
  private slotsToGo(size: number): number[] {
    const { cluster, releases, slots } = this.context
    const toGo = cluster.slots().flatMap(({ slot }) => (releases.hasAdvanced(slot) ? [] : slot))
    const checked = toGo.filter((slot) => !slots.skipsCheck(slot))
    return (checked.length > 0 ? checked : toGo).slice(0, size)
  }

  private async upgradeSlot(slot: number, release: Release, confirm: () => Promise<void>): Promise<void> {
    const { cluster, settings, releases, slots, tell, isAnotherQueued } = this.context
    let hasFailedBeforeFork = false
    for (let attempt = 1; slot < cluster.count; attempt++) {
      const successor = new SuccessorReport()
      this.successors.add(successor)
      const { withheld } = release.variables.loaded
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
        // The app's loader did not set some variables again, so the next successor inherits them from the master.
        const lackedVariables = release.variables.loaded.withheld.length < withheld.length
        // If nothing was forked, this may have joined another plugin's successor, which failed. That is retried once.
        const mayRetry = successor.forked ? wasSignalled || lackedVariables : !hasFailedBeforeFork
        hasFailedBeforeFork ||= !successor.forked
        if (slots.isStopping || (slot < cluster.count && !mayRetry)) throw await successor.explain(error as Error)
      } finally {
        successor.close()
      }
    }
  }

  private async probation(): Promise<void> {
    const { settings, slots, tell } = this.context
    tell(`every slot runs the new code, which is on probation for ${settings.probation} ms`)
    await this.waitFor(this.hasFailed, settings.probation)
    if (slots.isStopping) throw new Error('the cluster is stopping')
  }

  /** First waits up to `grace` for a new worker that is leaving unasked, since its exit tells whether it has crashed. */
  private async throwIfCrashed(): Promise<void> {
    await this.waitFor(() => this.hasFailed() || !this.crashes.awaitsExit, this.context.cluster.grace)
    const failure = this.crashes.firstFailure ?? this.crashes.firstReport
    if (failure) throw new Error(failure)
  }

  private readonly hasFailed = (): boolean => this.crashes.firstFailure !== undefined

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
      // Where no old worker had been ready yet, the number is not known, and any port will do.
      await slots.replace(slot, good, { enoughPorts: this.oldPorts[slot] ?? 1 }).catch(() => {})
    }
  }

  private describe(changed: number[], good: Release | undefined): string {
    const { cluster } = this.context
    const owners = Array.from({ length: cluster.count }, (_, slot) => cluster.owner(slot) ?? []).flat()
    // A worker that was forked during the reload runs the old code only if that is still on disk.
    const old = owners.filter((worker) => (good ? !this.isNew(worker) : this.crashes.isOld(worker)))
    if (changed.length === 0)
      return (
        ['no old worker is serving', 'the old worker keeps serving'][old.length] ??
        `the ${old.length} old workers keep serving`
      )
    const restored = old.map(({ slot }) => slot)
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
    // After a poll, so that the exits which are waiting to be read count.
    const look = (): unknown => after(0, () => (slots.isStopping || condition()) && resolve())
    cluster.on('ready', look).on('exit', look).on('stopping', look)
    look()
    await within(time, promise)
    cluster.off('ready', look).off('exit', look).off('stopping', look)
  }
}

function listed(slots: number[]): string {
  return slots.length === 0 ? 'no slot' : `slot${slots.length === 1 ? '' : 's'} ${slots.join(', ')}`
}
