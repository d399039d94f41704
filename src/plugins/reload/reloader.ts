// Runs in the master: replaces every worker with one that runs the code now on disk.
import { EventEmitter } from 'node:events'
import type { Cluster, MasterChannel, ReplaceOptions } from '../../contract'
import { after } from '../../kit/clock'
import { Batch } from './batch'
import type { Check, CheckOrder, CheckResult } from './check'
import { CHECK_CHANNEL } from './check'
import { followHandover } from './handover'
import { Release } from './release'
import { Releases } from './releases'
import { Trial } from './trial'

export interface ReloadSettings {
  batch: number
  surge: number
  settle: number
  timeout: number
  grace: number | undefined
  check: Check | undefined
  env: readonly string[]
  signals: readonly NodeJS.Signals[]
}

/** How the last reload went. `at` is in epoch milliseconds. */
export interface Outcome {
  at: number
  result: 'running' | 'reloaded' | 'abandoned'
  reason?: string
}

/** A wait for room that lasts this long gets a warning. */
const LONG_WAIT = 30_000

export class Reloader {
  readonly releases: Releases
  /** Each step, in words. */
  readonly progress = new EventEmitter<{ step: [text: string] }>().setMaxListeners(0)
  last: Outcome | undefined
  private running: Promise<void> | undefined
  private next: Promise<void> | undefined
  private stopping = false
  private readonly checks: MasterChannel<CheckResult, CheckOrder>
  private readonly handedOver: () => Promise<void>
  private readonly trials = new Map<number, Trial>()
  /** The workers that this reload has put in place, and how the first of them to crash did. */
  private readonly promoted = new Set<number>()
  private crash: string | undefined
  /** The slots whose latest worker was ended by a reload signal. */
  private readonly signalled = new Set<number>()

  constructor(
    private readonly cluster: Cluster,
    private readonly settings: ReloadSettings,
  ) {
    this.releases = new Releases(cluster, settings.env)
    this.handedOver = followHandover(cluster, (text) => this.tell(text))
    this.checks = cluster.channel(CHECK_CHANNEL)
    this.checks.on(
      (result, { id, slot }) => this.trials.get(slot)?.worker?.id === id && this.trials.get(slot)?.hear(result),
    )
    cluster.limitSurge(settings.surge)
    cluster.beforeFork((fork) => fork.tag instanceof Release && this.trials.get(fork.slot)?.prepare(fork))
    cluster.on('fork', ({ slot }) => this.signalled.delete(slot))
    cluster.on('exit', ({ id, slot }, _code, signal, cause, how) => {
      if (signal && this.settings.signals.includes(signal as NodeJS.Signals)) this.signalled.add(slot)
      else if (cause === 'crash' && this.promoted.has(id)) this.crash ??= `worker ${id} ${how} after it had taken over`
    })
    cluster.on('stopping', () => {
      this.stopping = true
    })
  }

  /**
   * A reload in progress may have read the code too early, so those asked for meanwhile merge into one more. `from` is
   * the absolute folder that throngctl was run in.
   */
  now(from?: string): Promise<void> {
    if (from) this.cluster.log.debug(`a reload was asked for from ${from}`)
    if (this.next) return this.next
    const start = (): Promise<void> => {
      this.next = undefined
      this.running = this.run().finally(() => {
        this.running = undefined
      })
      return this.running
    }
    if (!this.running) return start()
    this.next = this.running.then(start, start)
    return this.next
  }

  /** For callers with nobody to tell: the log has the reason. */
  request(): void {
    this.now().catch(() => {})
  }

  private async run(): Promise<void> {
    const { cluster, releases } = this
    let release: Release | undefined
    cluster.log.info('reloading')
    this.last = { at: Date.now(), result: 'running' }
    this.promoted.clear()
    this.crash = undefined
    try {
      release = releases.next()
      if (release) await this.rollOut(release)
    } catch (error) {
      const { message, cause } = error as Error
      const reason = `${message}; ${await this.rollBack(release)}`
      await this.handedOver()
      this.last = { at: Date.now(), result: 'abandoned', reason }
      cluster.log[this.stopping ? 'info' : 'error'](`reload abandoned: ${reason}`)
      throw new Error(`thronged: reload abandoned: ${reason}`, cause === undefined ? {} : { cause })
    }
    if (release) releases.accept(release)
    await this.handedOver()
    this.last = { at: Date.now(), result: 'reloaded' }
    cluster.log.info('reloaded')
  }

  private async rollOut(release: Release): Promise<void> {
    const most = Math.min(this.settings.batch, this.settings.surge)
    for (let first = 0; first < this.cluster.count; first += most) {
      const slots = Array.from({ length: Math.min(most, this.cluster.count - first) }, (_, at) => first + at)
      const batch = new Batch(slots.length)
      await Promise.all(slots.map((slot) => batch.run((confirm) => this.renew(slot, release, confirm))))
      if (batch.failure) throw batch.failure
      if (this.crash) throw new Error(this.crash)
    }
  }

  private async renew(slot: number, release: Release, confirm: () => Promise<void>): Promise<void> {
    const { cluster } = this
    const { check } = this.settings
    for (let attempt = 1; slot < cluster.count; attempt++) {
      const trial = new Trial()
      const path = typeof check === 'string' ? check : undefined
      this.trials.set(slot, trial)
      try {
        await this.replace(slot, release, {
          confirm,
          check: check ? (worker) => trial.check(this.checks, worker, path) : undefined,
        })
        // Otherwise this joined a replacement that another had begun, from the old release.
        if (!trial.worker) continue
        this.releases.advance(slot, release)
        this.promoted.add(trial.worker.id)
        return this.tell(`slot ${slot}: worker ${trial.worker.id} (pid ${trial.worker.pid}) serves`)
      } catch (error) {
        // A signal sent to the whole group ends a successor that has not reached throng(): no fault of its code.
        // The master may see that exit before its own copy of the signal, which asks for the next reload.
        const signalled = this.signalled.delete(slot) && (attempt === 1 || this.next !== undefined)
        if (this.stopping || (trial.forked && slot < cluster.count && !signalled)) throw await explained(error, trial)
      } finally {
        this.trials.delete(slot)
        trial.close()
      }
    }
  }

  private async replace(slot: number, release: Release, options: ReplaceOptions): Promise<void> {
    const { cluster } = this
    const { settle, timeout, grace } = this.settings
    const leaving = (): number[] => cluster.workers().flatMap(({ id, state }) => (state === 'stopping' ? id : []))
    const replacing = cluster.replace({ slot }, { settle, timeout, grace, tag: release, ...options })
    const isWaiting = (): boolean =>
      !cluster.workers().some((one) => one.slot === slot && this.releases.of(one) === release)
    this.tell(
      `slot ${slot}: starting a successor${isWaiting() && leaving().length > 0 ? `, once worker ${leaving()[0]} has finished` : ''}`,
    )
    const cancel = after(LONG_WAIT, () => {
      if (isWaiting() && leaving().length > 0)
        cluster.log.once('a reload is waiting for retired workers to finish; to go on meanwhile, raise its surge')
    })
    await replacing.finally(cancel)
  }

  /** Puts replaced slots back on the last good release where that is possible. Resolves to what runs now, in words. */
  private async rollBack(release: Release | undefined): Promise<string> {
    const { cluster, releases } = this
    const slotsOn = (isNew: boolean): number[] =>
      cluster
        .workers()
        .filter(
          (worker) => worker.state === 'ready' && (release !== undefined && releases.of(worker) === release) === isNew,
        )
        .map(({ slot }) => slot)
        .sort((a, b) => a - b)
    const replaced = slotsOn(true)
    const good = release && releases.refuse(release)
    for (const slot of good ? replaced : []) {
      // A second try, since the first may join another's replacement.
      for (let tries = 2; tries > 0 && !this.stopping && slotsOn(true).includes(slot); tries--) {
        this.tell(`slot ${slot}: going back to ${good?.folder}`)
        await this.replace(slot, good as Release, {}).catch(() => {})
      }
    }
    const [fresh, old] = [slotsOn(true), slotsOn(false)]
    const why = good ? 'going back failed' : 'the old code is no longer on disk'
    if (fresh.length > 0) return `${why}, so the new code runs in ${listed(fresh)} and the old in ${listed(old)}`
    if (replaced.length > 0) return `every slot is back on ${good?.folder}`
    return (
      ['no old worker is serving', 'the old worker keeps serving'][old.length] ??
      `the ${old.length} old workers keep serving`
    )
  }

  private tell(text: string): void {
    this.cluster.log.debug(text)
    this.progress.emit('step', text)
  }
}

/** With why the successor's check did not pass, and with its own error as the cause. */
async function explained(error: unknown, trial: Trial): Promise<Error> {
  const check = trial.checkFailure ? `, and its check had not passed: ${trial.checkFailure}` : ''
  return new Error((error as Error).message + check, { cause: await trial.lastError() })
}

function listed(slots: number[]): string {
  return slots.length === 0 ? 'no slot' : `slot${slots.length === 1 ? '' : 's'} ${slots.join(', ')}`
}
