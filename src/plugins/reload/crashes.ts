// Runs in the master: the workers that die during one reload, old and new.
import type { Cluster, ClusterEvents, WorkerInfo } from '../../contract'
import type { ReloadSettings } from './settings'

export class Crashes {
  /** The first crash among the new workers that have taken over, in words. An earlier crash fails the replacement instead. */
  firstFailure: string | undefined
  private readonly old: Set<number>
  private readonly lostOld: string[] = []
  /** Whether anyone but the master sent a worker SIGKILL, as the kernel does when memory runs out. */
  private sawSigkill = false
  /** The workers that began to drain before they exited. */
  private readonly drained = new Set<number>()
  /** The slots whose latest worker was ended by a reload signal. */
  readonly signalled = new Set<number>()

  constructor(
    private readonly cluster: Cluster,
    private readonly settings: ReloadSettings,
    private readonly hasTakenOver: (worker: WorkerInfo) => boolean,
  ) {
    this.old = new Set(cluster.workers().flatMap(({ id, state }) => (state === 'stopping' ? [] : id)))
    cluster.on('fork', this.onFork).on('leave', this.onLeave).on('exit', this.onExit)
  }

  /** Whether the worker ran before this reload began. */
  isOld({ id }: WorkerInfo): boolean {
    return this.old.has(id)
  }

  /** The old workers that died, and what to do about it, as parts of a sentence. */
  warnings(): string[] {
    const { length } = this.lostOld
    const loss = `${length} old worker${length === 1 ? '' : 's'} died during the reload (${this.lostOld[0]})`
    const advice = 'if there is no memory for one more worker, set surge: 0'
    return [...(length > 0 ? [loss] : []), ...(this.sawSigkill && this.settings.surge > 0 ? [advice] : [])]
  }

  /** Without guard that error would have been a crash, which is what probation waits for. */
  onGuardedError(worker: WorkerInfo): void {
    if (this.settings.probation > 0 && this.hasTakenOver(worker))
      this.firstFailure ??= `a request threw an error in worker ${worker.id} after it had taken over`
  }

  close(): void {
    this.cluster.off('fork', this.onFork).off('leave', this.onLeave).off('exit', this.onExit)
  }

  private readonly onFork = ({ slot }: WorkerInfo): void => void this.signalled.delete(slot)

  private readonly onLeave = ({ id }: WorkerInfo): void => {
    if (this.cluster.workers().some((worker) => worker.id === id)) this.drained.add(id)
  }

  private readonly onExit = (...[worker, , signal, cause, how]: ClusterEvents['exit']): void => {
    const { id, slot } = worker
    if (this.settings.signals.some((own) => own === signal)) return void this.signalled.add(slot)
    // The master kills a worker that hangs, which is a failure, and one that outstays its grace, which is not.
    if (cause !== 'crash' && (cause !== 'kill' || this.drained.has(id))) return
    const wasSigkill = cause === 'crash' && signal === 'SIGKILL'
    this.sawSigkill ||= wasSigkill
    if (this.old.has(id) && (wasSigkill || !this.drained.has(id))) this.lostOld.push(`worker ${id} ${how}`)
    if (this.hasTakenOver(worker)) this.firstFailure ??= `worker ${id} ${how} after it had taken over`
  }
}
