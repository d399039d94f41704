// Sends to a child process that may not listen yet, may be slow to read, and may die at any time.
// Undocumented, each with its remedy:
// - A child drops an internal message that nothing listens for. So messages wait until `open()`.
// - Node queues messages behind a socket until the child has acknowledged it, and never calls back for them if the child
//   dies first. So `close()` settles them.
// - Node goes through that whole queue at each acknowledgement, which takes time with the square of its length. So it
//   is given one socket at a time.

export class Outbox {
  private state: 'waiting' | 'open' | 'closed' = 'waiting'
  /** Whether Node has a message with a socket that it has not written yet. All later messages wait for that. */
  private isWritingSocket = false
  private readonly waiting: (() => void)[] = []
  private readonly unwritten = new Set<(written: boolean) => void>()

  /** Calls `write` in its turn, once the child listens, and resolves to whether the message was written. */
  post(write: () => Promise<boolean>, hasSocket: boolean): Promise<boolean> {
    if (this.state === 'closed') return Promise.resolve(false)
    return new Promise((resolve, reject) => {
      this.unwritten.add(resolve)
      this.waiting.push(async () => {
        this.isWritingSocket = hasSocket
        await write().then(resolve, reject)
        this.unwritten.delete(resolve)
        if (hasSocket) this.isWritingSocket = false
        this.flush()
      })
      this.flush()
    })
  }

  open(): void {
    if (this.state === 'waiting') this.state = 'open'
    this.flush()
  }

  close(): void {
    this.state = 'closed'
    for (const resolve of this.unwritten) resolve(false)
  }

  private flush(): void {
    while (this.state === 'open' && !this.isWritingSocket && this.waiting.length > 0) this.waiting.shift()?.()
  }
}
