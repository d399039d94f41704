// Runs in the master: replacements that succeed or fail together.
import { deferred } from '../../kit/deferred'

export class Batch {
  /** The first failure. The other replacements then fail because of it. */
  failure: unknown
  private readonly allSettled = deferred()

  constructor(private unsettled: number) {
    this.allSettled.promise.catch(() => {})
  }

  /** Runs one replacement. Its `confirm` resolves when every successor has come that far, and rejects if one has failed. */
  async run(replace: (confirm: () => Promise<void>) => Promise<void>): Promise<void> {
    let arrived = false
    const arrive = (): Promise<void> => {
      if (!arrived && --this.unsettled === 0) this.allSettled.resolve()
      arrived = true
      return this.allSettled.promise
    }
    try {
      await replace(arrive)
      // Its slot may have been scaled away.
      arrive().catch(() => {})
    } catch (error) {
      this.failure ??= error
      this.allSettled.reject(new Error('another successor failed'))
    }
  }
}
