// Runs in the master: replacements that succeed or fail together.
import { deferred } from '../../kit/deferred'

export class Batch {
  /** The first failure, which the others only follow from. */
  failure: unknown
  private readonly verdict = deferred()

  constructor(private undecided: number) {
    this.verdict.promise.catch(() => {})
  }

  /** Runs one replacement. Its `confirm` resolves when every successor has come that far, and rejects if one has failed. */
  async run(replace: (confirm: () => Promise<void>) => Promise<void>): Promise<void> {
    let arrived = false
    const arrive = (): Promise<void> => {
      if (!arrived && --this.undecided === 0) this.verdict.resolve()
      arrived = true
      return this.verdict.promise
    }
    try {
      await replace(arrive)
      // Its slot may have been scaled away.
      arrive().catch(() => {})
    } catch (error) {
      this.failure ??= error
      this.verdict.reject(new Error('another successor failed'))
    }
  }
}
