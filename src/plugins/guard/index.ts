import { AsyncLocalStorage } from 'node:async_hooks'
import { channel } from 'node:diagnostics_channel'
import type { EventEmitter } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Plugin, Self } from '../../contract'
import { optionsOf } from '../../kit/known-options'
import { stackOf } from '../../kit/log'
import { flag } from '../../kit/readers'
import { REQUEST_ERRORS, type RequestError } from '../../kit/requests'
import { respondWith } from '../../kit/respond'
import { replacer } from '../recycle'

export interface GuardOptions {
  /** Whether a worker is replaced after an error, which may have left its state unsound. Default: `true`. */
  replace?: boolean | undefined
}

interface Exchange {
  request: IncomingMessage
  response: ServerResponse
  start: number
}

/** The least time between two replacements, so that a route that always throws causes no fork storm. */
const REPLACE_PAUSE = 5000

/** Makes an exception in one request cost that request a 500, and nothing else. */
export function guard(options?: GuardOptions): Plugin {
  const replaces = flag('guard replace', optionsOf('guard', options, ['replace']).replace) ?? true
  return {
    name: 'guard',
    master(cluster) {
      const replace = replacer(cluster, () => REPLACE_PAUSE)
      cluster.channel<'failed'>('guard').on((_, worker) => replace(worker, 'a request threw an error in it'))
    },
    worker(self) {
      let asked = !replaces
      guardRequests(self, () => {
        if (!asked) void self.channel<never, 'failed'>('guard').send('failed')
        asked = true
      })
    },
  }
}

function guardRequests(self: Self, onFailure: () => void): void {
  const current = new AsyncLocalStorage<Exchange>()

  function fail(error: unknown, { request, response, start }: Exchange): void {
    // The query may hold secrets.
    self.log.error(`${request.method} ${request.url?.split('?')[0]} failed in worker ${self.id}`, stackOf(error))
    channel(REQUEST_ERRORS).publish({ error, start } satisfies RequestError)
    // What is left of the handler may still write, and an unread body would block the connection's next request.
    response.on('error', () => {})
    respondWith(response, 500)
    request.unpipe().removeAllListeners('readable').removeAllListeners('data').resume()
    onFailure()
  }

  function runIn(exchange: Exchange, emit: EventEmitter['emit'], emitter: EventEmitter, args: unknown[]): boolean {
    try {
      return current.run(exchange, Reflect.apply, emit, emitter, args) as boolean
    } catch (error) {
      fail(error, exchange)
      return true
    }
  }

  /** Events of a request come from its socket, outside the handler's context. */
  function follow(emitter: EventEmitter, exchange: Exchange): void {
    const { emit } = emitter
    emitter.emit = (...args) => runIn(exchange, emit, emitter, args)
  }

  // The monitor leaves an error that belongs to no request to crash the worker, exactly as without this plugin.
  process.prependListener('uncaughtExceptionMonitor', (error) => {
    const exchange = current.getStore()
    if (!exchange) return
    process.once('uncaughtException', () => {})
    fail(error, exchange)
  })

  // Where the app listens for rejections, they never become exceptions. A lone listener here would swallow them all.
  const onRejection = (error: unknown): void => {
    const exchange = current.getStore()
    if (exchange) fail(error, exchange)
  }
  let hearsRejections = false
  function followAppsRejectionListeners(): void {
    const appListens = process.listenerCount('unhandledRejection') > Number(hearsRejections)
    if (appListens !== hearsRejections) process[appListens ? 'on' : 'off']('unhandledRejection', onRejection)
    hearsRejections = appListens
  }

  self.onServer((server: EventEmitter) => {
    const { emit } = server
    server.emit = (...args: [string, ...unknown[]]) => {
      if (args[0] !== 'request' && args[0] !== 'checkContinue') return emit.apply(server, args)
      const exchange = { request: args[1] as IncomingMessage, response: args[2] as ServerResponse, start: Date.now() }
      followAppsRejectionListeners()
      follow(exchange.request, exchange)
      follow(exchange.response, exchange)
      return runIn(exchange, emit, server, args)
    }
  })
}
