// Asks another process something, and waits for its answer.
import { after } from './clock'
import { deferred } from './deferred'

export interface AskOptions {
  /** Default: none. */
  timeout?: number | undefined
  /** The id of the worker that is asked, for `answerAll`. */
  of?: number | undefined
}

/** The questions that wait for an answer. Where an answer comes with a socket, make that a part of `Answer`. */
export class Questions<Answer> {
  private readonly open = new Map<number, { of: number | undefined; settle(answer: Answer | undefined): void }>()
  private lastRef = 0

  /**
   * Calls `send` with a number that the answer must carry. Resolves to the answer, or to undefined if `send` resolves to
   * false or the time runs out. Rejects if `send` fails.
   */
  ask(send: (ref: number) => unknown, { timeout = Infinity, of }: AskOptions = {}): Promise<Answer | undefined> {
    const ref = ++this.lastRef
    const { promise, resolve, reject } = deferred<Answer | undefined>()
    const cancel = after(timeout, () => resolve(undefined), { keepsAlive: timeout !== Infinity })
    const close = (): void => {
      cancel()
      this.open.delete(ref)
    }
    this.open.set(ref, { of, settle: resolve })
    promise.then(close, close)
    new Promise((sent) => sent(send(ref))).then((written) => written === false && resolve(undefined), reject)
    return promise
  }

  /** An answer that comes too late is passed over. */
  answer(ref: number, answer: Answer): void {
    this.open.get(ref)?.settle(answer)
  }

  /** Answers in place of a peer that has gone: every open question, or those that were asked `of` one worker. */
  answerAll(answer: Answer | undefined, of?: number): void {
    for (const question of this.open.values()) if (of === undefined || question.of === of) question.settle(answer)
  }
}
