// Runs in a worker: decides what an uncaught error costs.
import { channel } from 'node:diagnostics_channel'
import type { Self } from '../../contract'
import { advice } from '../../kit/advice'
import { after, now, within } from '../../kit/clock'
import { outliveLogReader, stackOf } from '../../kit/log'
import { GUARD_CHANNEL, REQUEST_ERRORS, type RequestError } from '../../kit/requests'
import { appHandlesUncaught, domainHandlesErrors, ensureReported, hasReporter } from '../../node/uncaught'
import { type Exchange, Exchanges, isUnanswered, nameOfRequest, respondWithError } from './exchanges'
import { onSurvivedRejection } from './rejections'
import { Suspects } from './suspects'

/** Errors outside any request are logged up to this many, since a timer may throw for as long as the drain lasts. */
const MOST_LOGGED = 10
/** The time that Sentry gives itself to send an error before it exits. */
const REPORT_TIME = 2000
/**
 * After an error that the app survives without guard, it has this long to answer the request itself. The error may
 * be that of a promise which the handler never awaited.
 */
const OWN_ANSWER_TIME = 500

export function handleErrors(self: Self, settings: { replace: boolean; drain: boolean }): void {
  const exchanges = new Exchanges(rethrow)
  const suspects = new Suspects(self, exchanges)
  let rethrownFrom: Exchange | undefined
  let askedForReplacement = false
  let listened = false
  let crashes = 0
  let lastErrorAt = -Infinity

  // Without this, each line that the app logs to a reader that has gone is an error, and so is logging that error.
  outliveLogReader()
  self.onServer((server) => {
    listened = true
    exchanges.watch(server)
  })
  self.onStop(
    () => hasReporter() && within(Math.min(lastErrorAt + REPORT_TIME - now(), self.grace / 2), new Promise(() => {})),
  )

  process.prependListener('uncaughtExceptionMonitor', (error) => {
    const wasSynchronous = rethrownFrom !== undefined
    const exchange = rethrownFrom ?? exchanges.current
    rethrownFrom = undefined
    if (domainHandlesErrors()) return
    if (exchange) {
      // The app's capture callback takes the error in place of any listener, and may send an error page.
      const isCaptured = process.hasUncaughtExceptionCaptureCallback()
      if (!isCaptured) process.once('uncaughtException', ensureReported)
      failRequest(error, exchange, { wasSynchronous, appMayAnswer: isCaptured })
    } else if (crashes > 0 || shouldDrain()) process.once('uncaughtException', crash)
  })
  onSurvivedRejection((reason) => {
    const wayBack = advice('leave guard() out', 'add --no-guard')
    const note = `, by an unhandled rejection; if the request does not wait for that promise, catch it, or ${wayBack}`
    if (exchanges.current) failRequest(reason, exchanges.current, { appMayAnswer: true, note })
  })

  /** Where this is false, an error outside any request takes its course exactly as without this plugin. */
  function shouldDrain(): boolean {
    return settings.drain && !appHandlesUncaught() && (self.connections() > 0 || (listened && hasReporter()))
  }

  function crash(error: unknown): void {
    if (++crashes > MOST_LOGGED) return
    ensureReported(error)
    const outcome = crashes === 1 ? 'it answers its requests and exits' : 'it is on its way out already'
    self.log.error(`worker ${self.id} met an error outside any request; ${outcome}`, stackOf(error))
    lastErrorAt = now()
    suspects.addUnanswered()
    self.crash(error)
  }

  function failRequest(
    error: unknown,
    exchange: Exchange,
    { wasSynchronous = false, appMayAnswer = false, note = '' },
  ): void {
    // If the blamed request has its response already, the error may well be another request's.
    const mayBeMisplaced = !wasSynchronous && !isUnanswered(exchange)
    self.log.error(`${nameOfRequest(exchange)} failed in worker ${self.id}${note}`, stackOf(error))
    channel(REQUEST_ERRORS).publish({ error, start: exchange.start } satisfies RequestError)
    if (appMayAnswer) after(OWN_ANSWER_TIME, () => isUnanswered(exchange) && respondWithError(exchange))
    else respondWithError(exchange)
    lastErrorAt = now()
    suspects.addUnanswered({ withinGrace: mayBeMisplaced && !settings.replace })
    if (settings.replace && !askedForReplacement) void self.channel<never, 'failed'>(GUARD_CHANNEL).send('failed')
    askedForReplacement = true
  }

  /** The error cannot be let through Node's HTTP parser, so it is thrown again where error reporters will see it. */
  function rethrow(error: unknown, exchange: Exchange): void {
    if (domainHandlesErrors()) throw error
    respondWithError(exchange)
    // Not in a tick, which the parser may run too.
    setImmediate(() => {
      rethrownFrom = exchange
      throw error
    })
  }
}
