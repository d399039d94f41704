// Runs in a worker: knows which request the running code belongs to. All of guard's cost for each request is here.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { EventEmitter } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'

export interface Exchange {
  request: IncomingMessage
  response: ServerResponse
  start: number
}

type Emit = EventEmitter['emit']

export class Exchanges {
  private readonly context = new AsyncLocalStorage<Exchange>()
  /** The latest of each connection or HTTP/2 stream. */
  private readonly latest = new Map<EventEmitter, Exchange>()
  /**
   * Kept beyond its connection. With no exchange alive, V8 forgets their shape when it tidies an idle heap, and throws
   * away its compiled code for Node's request path.
   */
  newest: Exchange | undefined

  /** `onThrow` gets what a listener of the server, the request or the response throws at once. */
  constructor(
    private readonly onBegin: () => void,
    private readonly onThrow: (error: unknown, exchange: Exchange) => void,
  ) {}

  get current(): Exchange | undefined {
    return this.context.getStore()
  }

  unanswered(): Exchange[] {
    return [...this.latest.values()].filter(({ response }) => !response.writableEnded)
  }

  watch(server: EventEmitter): void {
    const { emit } = server
    server.emit = (...args: [string, ...unknown[]]) => {
      if (args[0] !== 'request' && args[0] !== 'checkContinue') return emit.apply(server, args)
      return this.run(this.begin(args[1] as IncomingMessage, args[2] as ServerResponse), emit, server, args)
    }
  }

  private begin(request: IncomingMessage, response: ServerResponse): Exchange {
    const exchange = { request, response, start: Date.now() }
    this.newest = exchange
    const { latest } = this
    const { size } = latest
    const { socket } = request
    if (socket && latest.set(socket, exchange).size > size) socket.once('close', () => latest.delete(socket))
    this.onBegin()
    this.follow(request, exchange)
    this.follow(response, exchange)
    return exchange
  }

  /** Events of a request come from its socket, outside the handler's context. */
  private follow(emitter: EventEmitter, exchange: Exchange): void {
    const { emit } = emitter
    emitter.emit = (...args) => {
      // Entering a context is the larger part of the cost, and most events have no listener but Node's own for `finish`.
      const [event] = args
      const isHeard =
        emitter.listenerCount(event) > (event === 'finish' && exchange.request.httpVersionMajor < 2 ? 1 : 0) ||
        event === 'error'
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
