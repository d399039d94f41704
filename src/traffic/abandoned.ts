// Follows the requests whose connection has closed before the app began to answer. Their handlers may be halfway through
// a piece of work, so a stop waits for them. Nothing here runs for a request that is answered while its client waits.
import type { Writable } from 'node:stream'
import { after } from '../kit/clock'

/** What an app answers with. Under HTTP/2's core API that is the stream itself. */
export type Response = Writable & { headersSent: boolean; getHeader?(name: string): unknown }

/** Many apps never answer a client that has left, so each is waited for only this long after it left. */
const PATIENCE = 10_000
/** With no connection, Node ignores some of these calls, and the response's state does not show that they were made. */
const ANSWERING_METHODS = ['writeHead', 'write', 'end', 'destroy', 'respond', 'respondWithFile', 'respondWithFD']

export class AbandonedRequests {
  /** Each response that the app still owes, and whether it is still waited for. */
  private readonly owed = new Map<Response, boolean>()
  private phase: 'serving' | 'draining' | 'out of time' = 'serving'

  /** How many a stop must still wait for. */
  get awaited(): number {
    return this.unanswered().filter((response) => this.owed.get(response) && this.phase !== 'out of time').length
  }

  /** How many the drain has stopped waiting for, and the app has still not answered. */
  get overdue(): number {
    return this.unanswered().length - this.awaited
  }

  add(response: Response): void {
    this.owed.set(response, true)
    const cancel = after(PATIENCE, () =>
      this.phase === 'serving' ? this.owed.delete(response) : this.owed.set(response, false),
    )
    const forget = (): void => {
      cancel()
      this.owed.delete(response)
    }
    // A stream that is piped into a closed response may never write to it.
    response.once('pipe', forget).once('unpipe', forget)
    for (const name of ANSWERING_METHODS) {
      const method: unknown = Reflect.get(response, name)
      if (typeof method !== 'function') continue
      Reflect.set(response, name, (...args: unknown[]) => {
        forget()
        return method.apply(response, args)
      })
    }
  }

  beginDrain(): void {
    this.phase = 'draining'
  }

  /** From now on none is waited for. */
  giveUp(): void {
    this.phase = 'out of time'
  }

  /** The app may have answered through a method that it had bound before its client left. */
  private unanswered(): Response[] {
    return [...this.owed.keys()].filter((response) => !isBegun(response))
  }
}

/** Whether the app has begun or ended a response. Node itself ends an HTTP/2 stream whose client has left. */
export function isBegun(response: Response): boolean {
  return response.headersSent || (!('respond' in response) && response.writableEnded)
}
