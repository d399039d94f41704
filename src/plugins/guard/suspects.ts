// Runs in a worker: answers the requests that an error may have left hanging.
// A library that calls back from a queue of its own can throw one request's error in another's async context. Nothing
// then tells which request it was, so each one that is unanswered at an error is a suspect, and has a time limit.
import type { Self } from '../../contract'
import { after } from '../../kit/clock'
import { type Exchange, type Exchanges, isUnanswered, nameOfRequest, respondWithError } from './exchanges'

/** Long enough that a request which is only slow is seldom taken for one that hangs. */
const SUSPECT_TIMEOUT = 30_000
/** In a stop, a suspect gets its 500 this long before grace ends. */
const GRACE_MARGIN = 300

export class Suspects {
  /** With the time limit of each. */
  private readonly suspects = new WeakMap<Exchange, number>()
  private readonly grace: number

  constructor(
    private readonly self: Self,
    private readonly exchanges: Exchanges,
  ) {
    this.grace = self.grace === Infinity ? SUSPECT_TIMEOUT : self.grace - Math.min(GRACE_MARGIN, self.grace / 8)
    self.signal.addEventListener('abort', () => {
      after(this.grace, () => {
        for (const exchange of exchanges.unanswered()) if (this.suspects.has(exchange)) respondWithError(exchange)
      })
    })
  }

  /** With `withinGrace`, the time limit is what a replacement of this worker would leave them. */
  addUnanswered({ withinGrace = false } = {}): void {
    const timeout = withinGrace ? this.grace : Math.max(this.grace, SUSPECT_TIMEOUT)
    const added = this.exchanges.unanswered().filter((exchange) => timeout < (this.suspects.get(exchange) ?? Infinity))
    for (const exchange of added) this.suspects.set(exchange, timeout)
    if (added.length > 0) after(timeout, () => this.expire(added, timeout))
  }

  private expire(suspects: Exchange[], timeout: number): void {
    for (const exchange of suspects.filter(seemsToHang)) {
      this.self.log.warn(
        `${nameOfRequest(exchange)} gets a 500: it is unanswered ${Math.round(timeout)} ms after an error, which guard assumes was its own`,
      )
      respondWithError(exchange)
    }
  }
}

/** A download, an event stream or an upload that is under way may rightly take any time. */
function seemsToHang(exchange: Exchange): boolean {
  if (!exchange.streams || !isUnanswered(exchange)) return false
  const { request, response } = exchange.streams
  return !response.headersSent && !(request.readableDidRead && !request.readableEnded)
}
