// Runs in the master: one connection from throngctl, within bounds of size and time.
import type { Socket } from 'node:net'
import { attempt } from '../../kit/attempt'
import { after } from '../../kit/clock'
import type { ControlReply } from './protocol'

const MAX_REQUEST_BYTES = 4096
const REQUEST_TIMEOUT = 5000
/** A caller that reads nothing for this long is dropped. */
const READ_TIMEOUT = 30_000
/** Steps are dropped for a caller that has left this much unread. */
const MAX_UNREAD_BYTES = 2 ** 20
/** A caller that was refused has this long to close the connection itself. */
const REFUSAL_TIMEOUT = 1000

export class Caller {
  /** Resolves when the connection has closed. A reload or a stop that the caller asked for goes on. */
  readonly closed: Promise<void>

  constructor(private readonly socket: Socket) {
    socket.unref().on('error', () => {})
    this.closed = new Promise((resolve) => socket.once('close', () => resolve()))
  }

  request(): Promise<Record<string, unknown>> {
    return new Promise((resolve, reject) => {
      let received = Buffer.alloc(0)
      const cancel = after(REQUEST_TIMEOUT, () => reject(new Error(`no request came within ${REQUEST_TIMEOUT} ms`)))
      void this.closed.then(cancel)
      const read = (chunk: Buffer): void => {
        received = Buffer.concat([received, chunk])
        const end = received.subarray(0, MAX_REQUEST_BYTES).indexOf('\n')
        if (end < 0 && received.length < MAX_REQUEST_BYTES) return
        cancel()
        // The socket keeps reading and discards the rest, since a paused socket would not notice the caller closing.
        this.socket.off('data', read)
        const request: unknown = attempt(() => JSON.parse(received.toString('utf8', 0, Math.max(end, 0))))
        if (typeof request === 'object' && request !== null) resolve(request as Record<string, unknown>)
        else reject(new Error(`a request is one line of JSON, of less than ${MAX_REQUEST_BYTES} bytes`))
      }
      this.socket.on('data', read)
    })
  }

  /** Sends a line of progress, without waiting for the caller to read it. */
  readonly step = (step: string): void => {
    if (this.socket.writableLength < MAX_UNREAD_BYTES) void this.write({ step })
  }

  /** Resolves to whether the reply was written. */
  async send(reply: ControlReply): Promise<boolean> {
    const written = this.write(reply)
    const cancel = after(READ_TIMEOUT, () => this.socket.destroy())
    return written.finally(cancel)
  }

  async end(reply: ControlReply): Promise<void> {
    await this.send(reply)
    this.socket.destroy()
  }

  /** Answers with an error at once. Closing at once too would fail the caller's write, before it had read the error. */
  refuse(error: string): void {
    void this.write({ error })
    this.socket.resume().end()
    const cancelTimeout = after(REFUSAL_TIMEOUT, () => this.socket.destroy())
    void this.closed.then(cancelTimeout)
  }

  private write(reply: ControlReply): Promise<boolean> {
    return new Promise((resolve) => this.socket.write(`${JSON.stringify(reply)}\n`, (error) => resolve(!error)))
  }
}
