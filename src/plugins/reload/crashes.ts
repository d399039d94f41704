// Runs in the master: the workers that die during one reload, old and new.
import type { Cluster, ClusterEvents, WorkerInfo } from '../../contract'
import { advice } from '../../kit/advice'
import type { ReloadSettings } from './settings'

export class Crashes {
  /** The first crash or hang of a new worker that has taken over, in words. An earlier one rejects `cluster.replace()`. */
  firstFailure: string | undefined
  /** The first crash that such a worker has reported, in words. This is known before the worker exits. */
  firstReport: string | undefined
  private readonly old: Set<number>
  private readonly lostOld: string[] = []
  /** Whether anyone but the master sent a worker SIGKILL, as the kernel does when memory runs out. */
  private sawSigkill = false
  /**
   * The workers that have reported a crash, or were stopping when the reload began and so may have. The master's kill
   * of such a worker may have the cause `crash`, and must not be taken for the kernel's.
   */
  private readonly reported: Set<number>
  /** The workers that began to drain before they exited. */
  private readonly drained = new Set<number>()
  /** The workers that were retired for a successor. */
  private readonly replaced = new Set<number>()
  /** The slots in which a reload signal has ended a worker, since their last fork. */
  readonly signalled = new Set<number>()

  constructor(
    private readonly cluster: Cluster,
    private readonly settings: ReloadSettings,
    private readonly hasTakenOver: (worker: WorkerInfo) => boolean,
  ) {
    this.old = new Set(cluster.workers().flatMap(({ id, state }) => (state === 'stopping' ? [] : id)))
    this.reported = new Set(cluster.workers().flatMap(({ id }) => (this.old.has(id) ? [] : id)))
    cluster.on('fork', this.onFork).on('replace', this.onReplace).on('leave', this.onLeave)
    cluster.on('crash', this.onCrash).on('exit', this.onExit)
  }

  /** Whether the worker ran before this reload began. */
  isOld({ id }: WorkerInfo): boolean {
    return this.old.has(id)
  }

  /** Whether a new worker is leaving though nobody retired it. Its exit will tell whether it has crashed, and how. */
  get awaitsExit(): boolean {
    const isRetired = ({ id, slot }: WorkerInfo): boolean => this.replaced.has(id) || slot >= this.cluster.count
    return this.cluster.workers().some((one) => one.state === 'stopping' && this.hasTakenOver(one) && !isRetired(one))
  }

  /** The old workers that died, and what to do about it, as parts of a sentence. */
  warnings(): string[] {
    const { length } = this.lostOld
    const loss = `${length} old worker${length === 1 ? '' : 's'} died during the reload (${this.lostOld[0]})`
    const remedy = `if there is no memory for one more worker, ${advice('set surge: 0', 'add --surge 0')}`
    return [...(length > 0 ? [loss] : []), ...(this.sawSigkill && this.settings.surge > 0 ? [remedy] : [])]
  }

  /** Without guard that error would have been a crash, which is what probation waits for. */
  onGuardedError(worker: WorkerInfo): void {
    if (this.settings.probation > 0 && this.hasTakenOver(worker))
      this.firstFailure ??= `a request threw an error in worker ${worker.id} after it had taken over`
  }

  close(): void {
    this.cluster
      .off('fork', this.onFork)
      .off('replace', this.onReplace)
      .off('leave', this.onLeave)
      .off('crash', this.onCrash)
      .off('exit', this.onExit)
  }

  private readonly onFork = ({ slot }: WorkerInfo): void => void this.signalled.delete(slot)

  private readonly onReplace = ({ id }: WorkerInfo): void => void this.replaced.add(id)

  private readonly onLeave = ({ id }: WorkerInfo, timeLeft: number): void => {
    if (timeLeft > 0) this.drained.add(id)
  }

  private readonly onCrash = (worker: WorkerInfo, error: string): void => {
    this.reported.add(worker.id)
    if (this.hasTakenOver(worker)) this.firstReport ??= `worker ${worker.id} crashed (${error}) after it had taken over`
  }

  private readonly onExit = (...[worker, , signal, cause, how]: ClusterEvents['exit']): void => {
    const { id, slot } = worker
    if (this.settings.signals.some((own) => own === signal)) return void this.signalled.add(slot)
    // The master kills a worker that hangs, which is a failure, and one that outstays its grace, which is not.
    if (cause !== 'crash' && (cause !== 'kill' || this.drained.has(id))) return
    const wasSigkill = cause === 'crash' && signal === 'SIGKILL' && !this.reported.has(id)
    this.sawSigkill ||= wasSigkill
    if (this.old.has(id) && (wasSigkill || !this.drained.has(id))) this.lostOld.push(`worker ${id} ${how}`)
    if (this.hasTakenOver(worker)) this.firstFailure ??= `worker ${id} ${how} after it had taken over`
  }
}
