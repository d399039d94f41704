// Runs in a worker: knows which request the running code belongs to. All of guard's cost for each request is here.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { EventEmitter } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { Collection } from '../../kit/collection'
import { respondWith } from '../../kit/respond'

/** A request and its response. */
export interface Exchange {
  method: string | undefined
  url: string | undefined
  start: number
  /** Dropped once both have ended, to free them: every timer that the handler started keeps the exchange alive. */
  streams: { request: IncomingMessage; response: ServerResponse } | undefined
}

type Emit = EventEmitter['emit']

const REQUEST_EVENTS = new Set(['request', 'checkContinue', 'checkExpectation'])

export class Exchanges {
  private readonly context = new AsyncLocalStorage<Exchange>()
  /** The connections and HTTP/2 streams that are open. */
  private readonly sockets = new Collection<EventEmitter>()
  /** A connection has several only when its client pipelines. */
  private readonly bySocket = new WeakMap<EventEmitter, Exchange[]>()

  /** `onThrow` gets what a listener of the server, the request or the response throws synchronously. */
  constructor(private readonly onThrow: (error: unknown, exchange: Exchange) => void) {}

  get current(): Exchange | undefined {
    return this.context.getStore()
  }

  unanswered(): Exchange[] {
    return this.sockets
      .list()
      .flatMap((socket) => this.bySocket.get(socket) ?? [])
      .filter(isUnanswered)
  }

  watch(server: EventEmitter): void {
    const { emit } = server
    server.emit = (...args: [string, ...unknown[]]) => {
      if (!REQUEST_EVENTS.has(args[0])) return emit.apply(server, args)
      return this.run(this.begin(args[1] as IncomingMessage, args[2] as ServerResponse), emit, server, args)
    }
  }

  private begin(request: IncomingMessage, response: ServerResponse): Exchange {
    const exchange = { method: request.method, url: request.url, start: Date.now(), streams: { request, response } }
    if (request.socket) this.remember(request.socket, exchange)
    request.emit = this.emitFor(request, exchange, 0)
    response.emit = this.emitFor(response, exchange, request.httpVersionMajor < 2 ? 1 : 0)
    return exchange
  }

  private remember(socket: EventEmitter, exchange: Exchange): void {
    const earlier = this.bySocket.get(socket)
    if (!earlier) {
      const index = this.sockets.add(socket)
      socket.once('close', () => this.sockets.remove(socket, index))
    }
    this.bySocket.set(socket, [...(earlier?.filter(isUnanswered) ?? []), exchange])
  }

  /**
   * Events of a request come from its socket, outside the handler's context. The function is returned, not assigned:
   * V8 puts one that is written straight into a property in its old space, and the whole request would follow it there.
   */
  private emitFor(emitter: EventEmitter, exchange: Exchange, nodeFinishListeners: number): Emit {
    const { emit } = emitter
    return (...args) => {
      const [event] = args
      if (event === 'close' && hasEnded(exchange)) exchange.streams = undefined
      // Entering a context is the larger part of the cost, and most events have no listener but Node's own for `finish`.
      const appListens =
        emitter.listenerCount(event) > (event === 'finish' ? nodeFinishListeners : 0) || event === 'error'
      return appListens ? this.run(exchange, emit, emitter, args) : emit.apply(emitter, args)
    }
  }

  private run(exchange: Exchange, emit: Emit, emitter: EventEmitter, args: unknown[]): boolean {
    try {
      return this.context.run(exchange, Reflect.apply, emit, emitter, args) as boolean
    } catch (error) {
      this.onThrow(error, exchange)
      return true
    }
  }
}

function hasEnded({ streams }: Exchange): boolean {
  return Boolean(streams?.request.readableEnded && streams.response.writableEnded)
}

export function isUnanswered({ streams }: Exchange): boolean {
  return streams !== undefined && !streams.response.writableEnded
}

/** Leaves out the query, which may hold secrets. */
export function nameOfRequest({ method, url }: Exchange): string {
  return `${method} ${url?.split('?')[0]}`
}

/** Answers with a 500, or aborts a response that has begun. */
export function respondWithError({ streams }: Exchange): void {
  if (!streams) return
  const { request, response } = streams
  // What is left of the handler may still write, and an unread body would block the connection's next request.
  response.off('error', ignore).on('error', ignore)
  respondWith(response, 500)
  request.unpipe().removeAllListeners('readable').removeAllListeners('data').on('data', ignore).resume()
}

function ignore(): void {}
