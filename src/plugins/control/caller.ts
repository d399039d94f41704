// Runs in the master: one connection from throngctl, within bounds of size and time.
import type { Socket } from 'node:net'
import { attempt } from '../../kit/attempt'
import { after } from '../../kit/clock'
import type { Reply } from './protocol'

const MOST_BYTES = 4096
const REQUEST_TIME = 5000
/** A caller that reads nothing for this long is dropped. */
const READ_TIME = 30_000
/** Steps are dropped for a caller that has left this much unread. */
const MOST_UNREAD = 2 ** 20

export class Caller {
  /** Resolves when the caller has gone, which never stops what it asked for. */
  readonly gone: Promise<void>

  constructor(private readonly socket: Socket) {
    socket.unref().on('error', () => {})
    this.gone = new Promise((resolve) => socket.once('close', () => resolve()))
  }

  request(): Promise<Record<string, unknown>> {
    return new Promise((resolve, reject) => {
      let received = Buffer.alloc(0)
      const cancel = after(REQUEST_TIME, () => reject(new Error(`no request came within ${REQUEST_TIME} ms`)))
      void this.gone.then(cancel)
      const read = (chunk: Buffer): void => {
        received = Buffer.concat([received, chunk])
        const end = received.subarray(0, MOST_BYTES).indexOf('\n')
        if (end < 0 && received.length < MOST_BYTES) return
        cancel()
        // Whatever follows is read and dropped, so that the caller's going is seen.
        this.socket.off('data', read)
        const request: unknown = attempt(() => JSON.parse(received.toString('utf8', 0, Math.max(end, 0))))
        if (typeof request === 'object' && request !== null) resolve(request as Record<string, unknown>)
        else reject(new Error(`a request is one line of JSON, of less than ${MOST_BYTES} bytes`))
      }
      this.socket.on('data', read)
    })
  }

  /** Does not wait for the caller. */
  readonly step = (step: string): void => {
    if (this.socket.writableLength < MOST_UNREAD) void this.write({ step })
  }

  /** Resolves to whether the caller has taken the reply. */
  async send(reply: Reply): Promise<boolean> {
    const written = this.write(reply)
    const cancel = after(READ_TIME, () => this.socket.destroy())
    return written.finally(cancel)
  }

  async end(reply: Reply): Promise<void> {
    await this.send(reply)
    this.socket.destroy()
  }

  private write(reply: Reply): Promise<boolean> {
    return new Promise((resolve) => this.socket.write(`${JSON.stringify(reply)}\n`, (error) => resolve(!error)))
  }
}
