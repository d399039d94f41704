// Runs in the master: runs one reload at a time, and reports how each went.
import { EventEmitter } from 'node:events'
import type { Cluster } from '../../contract'
import { GUARD_CHANNEL } from '../../kit/requests'
import { trackHandover } from './handover'
import { Releases } from './releases'
import { Rollout } from './rollout'
import type { ReloadSettings } from './settings'
import { Slots } from './slots'

/** How the last reload went. `at` is in epoch milliseconds. */
export interface Outcome {
  at: number
  result: 'running' | 'reloaded' | 'abandoned'
  /** Why it was abandoned, or else any warning, such as that an old worker died. */
  reason?: string
}

/** As many as `throngctl status` has events. */
const OUTCOMES_KEPT = 20

export class Reloader {
  readonly releases: Releases
  /** Each step, in words. */
  readonly progress = new EventEmitter<{ step: [text: string] }>().setMaxListeners(0)
  last: Outcome | undefined
  /** How the latest reloads ended, oldest first. */
  outcomes: Outcome[] = []
  private rollout: Rollout | undefined
  private running: Promise<void> | undefined
  private queued: Promise<void> | undefined
  /** The folders from which the next reload has been asked for. */
  private readonly askedFrom = new Set<string>()
  private readonly slots: Slots
  private readonly handedOver: () => Promise<void>

  constructor(
    private readonly cluster: Cluster,
    private readonly settings: ReloadSettings,
  ) {
    this.releases = new Releases(cluster, settings.env)
    this.slots = new Slots(cluster, settings, this.releases, this.tell)
    this.handedOver = trackHandover(cluster, this.tell)
    cluster.channel(GUARD_CHANNEL).on((_, worker) => this.rollout?.crashes.onGuardedError(worker))
  }

  /**
   * A reload in progress may have read the code too early, so those asked for meanwhile merge into one more. `from` is
   * the absolute folder that throngctl was run in.
   */
  now(from?: string): Promise<void> {
    if (from) this.askedFrom.add(from)
    if (this.queued) return this.queued
    const start = (): Promise<void> => {
      const folders = [...this.askedFrom]
      this.askedFrom.clear()
      this.queued = undefined
      this.running = this.run(folders).finally(() => {
        this.running = undefined
        this.outcomes = [...this.outcomes, this.last as Outcome].slice(-OUTCOMES_KEPT)
      })
      return this.running
    }
    if (!this.running) return start()
    this.cluster.log.info('another reload is under way, and this one follows it')
    this.queued = this.running.then(start, start)
    return this.queued
  }

  private async run(from: string[]): Promise<void> {
    const { cluster, settings, releases, slots, tell, handedOver } = this
    cluster.log.info('reloading')
    this.last = { at: Date.now(), result: 'running' }
    const isAnotherQueued = (): boolean => this.queued !== undefined
    const rollout = new Rollout({ cluster, settings, releases, slots, tell, isAnotherQueued, handedOver })
    this.rollout = rollout
    const failure = await rollout.run(from).catch((error: Error) => error)
    const state = failure && (await rollout.rollBack())
    const warnings = rollout.end()
    this.rollout = undefined
    if (failure) this.reportAbandoned([failure.message, state, ...warnings].join('; '), failure.cause)
    else this.reportReloaded(warnings.join('; '))
  }

  private reportReloaded(warnings: string): void {
    this.last = { at: Date.now(), result: 'reloaded', ...(warnings && { reason: warnings }) }
    if (warnings) {
      this.cluster.log.warn(`the new code serves, but ${warnings}`)
      this.progress.emit('step', `the new code serves, but ${warnings}`)
    }
    this.cluster.log.info('reloaded')
  }

  private reportAbandoned(reason: string, cause: unknown): never {
    this.last = { at: Date.now(), result: 'abandoned', reason }
    this.cluster.log[this.slots.isStopping ? 'info' : 'error'](`reload abandoned: ${reason}`)
    throw new Error(`thronged: reload abandoned: ${reason}`, cause === undefined ? {} : { cause })
  }

  private readonly tell = (text: string): void => {
    this.cluster.log.debug(text)
    this.progress.emit('step', text)
  }
}
