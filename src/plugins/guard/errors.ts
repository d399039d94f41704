// Runs in a worker: decides what an uncaught error costs.
import { channel } from 'node:diagnostics_channel'
import type { Self } from '../../contract'
import { after, now, within } from '../../kit/clock'
import { outliveLogReader, stackOf } from '../../kit/log'
import type { RequestError } from '../../kit/requests'
import { REQUEST_ERRORS } from '../../kit/requests'
import { respondWith } from '../../kit/respond'
import { isBun } from '../../node/runtime'
import { appHandlesUncaught, ensureReported, hasReporter } from '../../node/uncaught'
import type { Exchange } from './exchanges'
import { Exchanges } from './exchanges'

/** Errors outside any request are logged up to this many, since a timer may throw for as long as the drain lasts. */
const MOST_LOGGED = 10
/** The time that Sentry gives itself to send an error before it exits. */
const REPORT_TIME = 2000
/** A request that an error has orphaned gets its 500 this long before grace ends, or after this long if it never does. */
const ORPHANS = { margin: 300, withoutGrace: 30_000 }

const IS_BUN = isBun()

export function handleErrors(self: Self, settings: { replace: boolean; drain: boolean }): void {
  const exchanges = new Exchanges(followRejectionListeners, rethrow)
  /** Those that were unanswered at some error. A library may have thrown their error in another's context. */
  const suspects = new WeakSet<Exchange>()
  let rethrownFrom: Exchange | undefined
  let asked = !settings.replace
  let listened = false
  let crashes = 0
  let lastErrorAt = -Infinity
  let hearsRejections = false

  // Without this, each line that the app logs to a reader that has gone is an error, and so is logging that error.
  outliveLogReader()
  if (IS_BUN) followRejectionListeners()
  self.onServer((server) => {
    listened = true
    exchanges.watch(server)
  })
  self.onStop(
    () => hasReporter() && within(Math.min(lastErrorAt + REPORT_TIME - now(), self.grace / 2), new Promise(() => {})),
  )
  self.signal.addEventListener('abort', () => {
    const time = self.grace === Infinity ? ORPHANS.withoutGrace : self.grace - Math.min(ORPHANS.margin, self.grace / 8)
    after(time, () => {
      for (const exchange of exchanges.unanswered()) if (suspects.has(exchange)) refuse(exchange)
    })
  })

  process.prependListener('uncaughtExceptionMonitor', (error) => {
    const exchange = rethrownFrom ?? exchanges.current
    rethrownFrom = undefined
    if (exchange) {
      process.once('uncaughtException', ensureReported)
      fail(error, exchange)
    } else if (crashes > 0 || drains()) process.once('uncaughtException', crash)
  })

  /** Otherwise the error takes its course, exactly as without this plugin. */
  function drains(): boolean {
    return settings.drain && !appHandlesUncaught() && (self.connections() > 0 || (listened && hasReporter()))
  }

  function crash(error: unknown): void {
    if (++crashes > MOST_LOGGED) return
    ensureReported(error)
    const sequel = crashes === 1 ? 'it answers its requests and exits' : 'it is on its way out already'
    self.log.error(`worker ${self.id} met an error outside any request; ${sequel}`, stackOf(error))
    suspectAll()
    self.crash(error)
  }

  function fail(error: unknown, exchange: Exchange): void {
    const { method, url, start } = exchange
    // The query may hold secrets.
    self.log.error(`${method} ${url?.split('?')[0]} failed in worker ${self.id}`, stackOf(error))
    channel(REQUEST_ERRORS).publish({ error, start } satisfies RequestError)
    refuse(exchange)
    suspectAll()
    if (!asked) void self.channel<never, 'failed'>('guard').send('failed')
    asked = true
  }

  function suspectAll(): void {
    lastErrorAt = now()
    for (const exchange of exchanges.unanswered()) suspects.add(exchange)
  }

  /** The error cannot be let through Node's HTTP parser, so it is thrown again where error reporters will see it. */
  function rethrow(error: unknown, exchange: Exchange): void {
    refuse(exchange)
    // Not in a tick, which the parser may run too.
    setImmediate(() => {
      rethrownFrom = exchange
      throw error
    })
  }

  function onRejection(error: unknown): void {
    // Node makes an uncaught exception of a rejection that nobody hears. Bun would end the process outright.
    if (IS_BUN && process.listenerCount('unhandledRejection') === 1) {
      setImmediate(() => {
        throw error
      })
    } else if (exchanges.current) fail(error, exchanges.current)
  }

  /** Where the app listens for rejections, they never become exceptions. A lone listener here would swallow them all. */
  function followRejectionListeners(): void {
    const mustHear = IS_BUN || process.listenerCount('unhandledRejection') > Number(hearsRejections)
    if (mustHear !== hearsRejections) process[mustHear ? 'on' : 'off']('unhandledRejection', onRejection)
    hearsRejections = mustHear
  }
}

function refuse({ streams }: Exchange): void {
  if (!streams) return
  const { request, response } = streams
  // What is left of the handler may still write, and an unread body would block the connection's next request.
  response.off('error', ignore).on('error', ignore)
  respondWith(response, 500)
  request.unpipe().removeAllListeners('readable').removeAllListeners('data').on('data', ignore).resume()
}

function ignore(): void {}
