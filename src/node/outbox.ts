// Sends to a child process that may not listen yet, and may die at any time.
// Undocumented: a child drops an internal message that nothing listens for, and Node never calls back for messages that
// queue behind a socket which a dead child did not take.

export class Outbox {
  private state: 'waiting' | 'open' | 'closed' = 'waiting'
  private readonly waiting: (() => void)[] = []
  private readonly unwritten = new Set<(written: boolean) => void>()

  /** Calls `write` once the child listens, and resolves to whether the message was written. */
  post(write: () => Promise<boolean>): Promise<boolean> {
    if (this.state === 'closed') return Promise.resolve(false)
    return new Promise((resolve, reject) => {
      this.unwritten.add(resolve)
      const post = (): void => {
        void write()
          .then(resolve, reject)
          .then(() => this.unwritten.delete(resolve))
      }
      if (this.state === 'open') post()
      else this.waiting.push(post)
    })
  }

  open(): void {
    if (this.state === 'waiting') this.state = 'open'
    for (const post of this.waiting.splice(0)) post()
  }

  close(): void {
    this.state = 'closed'
    for (const resolve of this.unwritten) resolve(false)
  }
}
