// Runs in a worker: knows which request the running code belongs to. All of guard's cost for each request is here.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { EventEmitter } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'

export interface Exchange {
  method: string | undefined
  url: string | undefined
  start: number
  /** Dropped once both have ended, since all that the handler began holds the exchange: even its socket's idle timer. */
  streams: { request: IncomingMessage; response: ServerResponse } | undefined
}

type Emit = EventEmitter['emit']

export class Exchanges {
  private readonly context = new AsyncLocalStorage<Exchange>()
  /** The latest of each connection or HTTP/2 stream. */
  private readonly latest = new Map<EventEmitter, Exchange>()

  /** `onThrow` gets what a listener of the server, the request or the response throws at once. */
  constructor(
    private readonly onBegin: () => void,
    private readonly onThrow: (error: unknown, exchange: Exchange) => void,
  ) {}

  get current(): Exchange | undefined {
    return this.context.getStore()
  }

  unanswered(): Exchange[] {
    return [...this.latest.values()].filter(({ streams }) => streams && !streams.response.writableEnded)
  }

  watch(server: EventEmitter): void {
    const { emit } = server
    server.emit = (...args: [string, ...unknown[]]) => {
      if (args[0] !== 'request' && args[0] !== 'checkContinue') return emit.apply(server, args)
      return this.run(this.begin(args[1] as IncomingMessage, args[2] as ServerResponse), emit, server, args)
    }
  }

  private begin(request: IncomingMessage, response: ServerResponse): Exchange {
    const exchange = { method: request.method, url: request.url, start: Date.now(), streams: { request, response } }
    const { latest } = this
    const { size } = latest
    const { socket } = request
    if (socket && latest.set(socket, exchange).size > size) socket.once('close', () => latest.delete(socket))
    this.onBegin()
    request.emit = this.emitFor(request, exchange, 0)
    response.emit = this.emitFor(response, exchange, request.httpVersionMajor < 2 ? 1 : 0)
    return exchange
  }

  /**
   * Events of a request come from its socket, outside the handler's context. The function is returned, not assigned:
   * V8 puts one that is written straight into a property in its old space, and the whole request would follow it there.
   */
  private emitFor(emitter: EventEmitter, exchange: Exchange, nodesOwnForFinish: number): Emit {
    const { emit } = emitter
    return (...args) => {
      const [event] = args
      if (event === 'close' && hasEnded(exchange)) exchange.streams = undefined
      // Entering a context is the larger part of the cost, and most events have no listener but Node's own for `finish`.
      const isHeard = emitter.listenerCount(event) > (event === 'finish' ? nodesOwnForFinish : 0) || event === 'error'
      return isHeard ? this.run(exchange, emit, emitter, args) : emit.apply(emitter, args)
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
