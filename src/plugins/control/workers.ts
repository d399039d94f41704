// Runs in the master: sends tasks to the workers, and matches their answers to them.
import type { Cluster, MasterChannel, WorkerInfo } from '../../contract'
import { now, within } from '../../kit/clock'
import { Questions } from '../../kit/questions'
import type { Figures, Task, TaskRequest, TaskResult } from './protocol'

/** A worker measures for 200 ms. One that has not answered after this long is reported as hung. */
const HUNG_AFTER = 750

export class WorkerTasks {
  private readonly channel: MasterChannel<TaskResult, TaskRequest>
  private readonly questions = new Questions<Omit<TaskResult, 'ref'>>()
  /** The measurement under way in each worker. Callers share it, so that tasks do not pile up for a hung worker. */
  private readonly measuring = new Map<number, { figures: Promise<unknown>; since: number }>()

  constructor(private readonly cluster: Cluster) {
    this.channel = cluster.channel('control')
    this.channel.on((answer) => this.questions.answer(answer.ref, answer))
    cluster.on('exit', ({ id }, _code, _signal, _cause, how) =>
      this.questions.answerAll({ error: `worker ${id} ${how}` }, id),
    )
  }

  async ask(worker: WorkerInfo, task: Task): Promise<unknown> {
    if (!this.cluster.workers().some(({ id }) => id === worker.id)) throw new Error(`worker ${worker.id} has exited`)
    // A task that cannot be sent is answered by the worker's exit, which says what became of the worker.
    const send = (ref: number): void => void this.channel.send(worker, { ...task, ref })
    const answer = await this.questions.ask(send, { of: worker.id })
    if (answer?.error !== undefined) throw new Error(answer.error)
    return answer?.value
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
