// Runs in the master: sends tasks to the workers, and matches their answers to them.
import type { Cluster, MasterChannel, WorkerInfo } from '../../contract'
import { now, within } from '../../kit/clock'
import type { Deferred } from '../../kit/deferred'
import { deferred } from '../../kit/deferred'
import type { Figures, FromWorker, Task, ToWorker } from './protocol'

/** A worker measures for 200 ms. One that has not answered after this long is reported as hung. */
const HUNG_AFTER = 750

export class WorkerTasks {
  private readonly channel: MasterChannel<FromWorker, ToWorker>
  private readonly pending = new Map<number, Deferred<unknown> & { id: number }>()
  /** The measurement under way in each worker. Callers share it, so that tasks do not pile up for a hung worker. */
  private readonly measuring = new Map<number, { figures: Promise<unknown>; since: number }>()
  private lastRef = 0

  constructor(private readonly cluster: Cluster) {
    this.channel = cluster.channel('control')
    this.channel.on(({ ref, value, error }) => {
      if (error === undefined) this.pending.get(ref)?.resolve(value)
      else this.pending.get(ref)?.reject(new Error(error))
    })
    cluster.on('exit', (worker, _code, _signal, _cause, how) => {
      for (const { id, reject } of this.pending.values()) if (id === worker.id) reject(new Error(`worker ${id} ${how}`))
    })
  }

  async ask(worker: WorkerInfo, task: Task): Promise<unknown> {
    if (!this.cluster.workers().some(({ id }) => id === worker.id)) throw new Error(`worker ${worker.id} has exited`)
    const ref = ++this.lastRef
    const answer = { ...deferred<unknown>(), id: worker.id }
    this.pending.set(ref, answer)
    void this.channel.send(worker, { ...task, ref })
    return answer.promise.finally(() => this.pending.delete(ref))
  }

  /** Undefined for a worker that does not answer in time. */
  async figuresOf(worker: WorkerInfo): Promise<Figures | undefined> {
    const asked = this.measuring.get(worker.id) ?? {
      since: now(),
      figures: this.ask(worker, { task: 'figures' })
        .catch(() => undefined)
        .finally(() => this.measuring.delete(worker.id)),
    }
    this.measuring.set(worker.id, asked)
    const answered = await within(asked.since + HUNG_AFTER - now(), asked.figures)
    return answered ? ((await asked.figures) as Figures | undefined) : undefined
  }
}
