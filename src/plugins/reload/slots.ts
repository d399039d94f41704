// Runs in the master: puts one slot on a given release.
import type { Cluster, MasterChannel, ReplaceOptions, WorkerInfo } from '../../contract'
import { advice } from '../../kit/advice'
import { after } from '../../kit/clock'
import { CHECK_CHANNEL, type CheckOrder, type CheckResult } from './check'
import type { Release } from './release'
import type { Releases } from './releases'
import type { ReloadSettings } from './settings'
import type { SuccessorReport } from './successor-report'

/** A wait for room that lasts this long gets a warning. */
const LONG_WAIT = 30_000

export class Slots {
  isStopping = false
  private readonly checks: MasterChannel<CheckResult, CheckOrder>
  /** The successors that have neither taken over nor failed, by slot. */
  private readonly pending = new Map<number, { successor: SuccessorReport; release: Release }>()

  constructor(
    private readonly cluster: Cluster,
    private readonly settings: ReloadSettings,
    private readonly releases: Releases,
    private readonly tell: (text: string) => void,
  ) {
    cluster.limitSurge(settings.surge)
    cluster.beforeFork((fork) => {
      const pending = this.pending.get(fork.slot)
      if (pending && fork.tag === pending.release) pending.successor.prepare(fork)
    })
    this.checks = cluster.channel(CHECK_CHANNEL)
    this.checks.on((result, { id, slot }) => {
      const successor = this.pending.get(slot)?.successor
      if (successor?.worker?.id === id) successor.onCheckResult(result)
    })
    cluster.on('stopping', () => {
      this.isStopping = true
    })
  }

  /** A slot with no port cannot answer an HTTP check. But if no slot could, the check fails rather than do nothing. */
  skipsCheck(slot: number): boolean {
    const canAnswer = this.cluster.slots().map(({ ports }) => ports !== 0)
    return typeof this.settings.check === 'object' && !canAnswer[slot] && canAnswer.includes(true)
  }

  /** Replaces the slot's worker with one of a new release, which must pass the check and then `confirm`. */
  async upgrade(
    slot: number,
    release: Release,
    successor: SuccessorReport,
    confirm: () => Promise<void>,
  ): Promise<void> {
    const check = this.skipsCheck(slot) ? undefined : this.settings.check
    const order = typeof check === 'object' ? check : {}
    this.pending.set(slot, { successor, release })
    try {
      await this.replace(slot, release, {
        confirm,
        check: check && ((worker: WorkerInfo) => successor.check(this.checks, worker, order)),
      })
    } finally {
      this.pending.delete(slot)
    }
  }

  async replace(slot: number, release: Release, options: ReplaceOptions = {}): Promise<void> {
    const { cluster } = this
    const { settle, timeout, grace, surge } = this.settings
    const replacing = cluster.replace({ slot }, { settle, timeout, grace, tag: release, reason: 'reload', ...options })
    const blockingWorker = (): WorkerInfo | undefined => {
      const workers = cluster.workers()
      if (workers.some((one) => one.slot === slot && this.releases.of(one) === release)) return undefined
      return workers.find((one) => one.state === 'stopping' && (surge > 0 || one.slot === slot))
    }
    const retired = blockingWorker()
    this.tell(`slot ${slot}: starting a successor${retired ? `, once worker ${retired.id} has exited` : ''}`)
    const cancel = after(LONG_WAIT, () => {
      if (blockingWorker())
        cluster.log.once(
          `a reload is waiting for retired workers to finish; to go on meanwhile, raise ${advice('its surge', '--surge')}`,
        )
    })
    await replacing.finally(cancel)
  }
}
