// Runs in the master: what a reload learns of one successor, from its fork until it takes over or fails.
import type { Duplex } from 'node:stream'
import type { Fork, MasterChannel, WorkerInfo } from '../../contract'
import { within } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import type { CheckOrder, CheckResult } from './check'
import { addPreload } from './find-preload'

/** The last of a dead successor's pipe is read within a turn or two of its exit. */
const PIPE_CLOSE_TIMEOUT = 100

export class SuccessorReport {
  /** Undefined where the reload only joined a replacement that another had begun. */
  worker: WorkerInfo | undefined
  forked = false
  /** Why its check has not passed yet. */
  private checkFailure: string | undefined
  private readonly passed = deferred()
  private pipe: Duplex | undefined
  private errors = ''

  prepare(fork: Fork): void {
    this.forked = true
    fork.onStart((worker) => {
      this.worker = worker
    })
    if (!addPreload(fork)) return
    const fd = fork.pipe((pipe) => {
      this.pipe = pipe.setEncoding('utf8').on('error', () => {})
      pipe.on('data', (text: string) => {
        this.errors += text
      })
    })
    fork.env.THRONGED_ERRORS_FD = String(fd)
  }

  /** Has the worker try its check. Resolves when that has passed. */
  check(channel: MasterChannel<CheckResult, CheckOrder>, worker: WorkerInfo, order: CheckOrder): Promise<void> {
    this.checkFailure = 'no answer'
    void channel.send(worker, order)
    return this.passed.promise
  }

  onCheckResult({ failure }: CheckResult): void {
    this.checkFailure = failure
    if (failure === undefined) this.passed.resolve()
  }

  /** Adds why its check did not pass, and the stack of its last uncaught error as the cause. */
  async explain({ message }: Error): Promise<Error> {
    const { pipe, checkFailure } = this
    if (pipe && !pipe.closed) await within(PIPE_CLOSE_TIMEOUT, new Promise((resolve) => pipe.once('close', resolve)))
    const check = checkFailure ? `, and its check had not passed: ${checkFailure}` : ''
    return new Error(message + check, { cause: this.errors.split('\0').at(-1) || undefined })
  }

  close(): void {
    this.pipe?.destroy()
  }
}
