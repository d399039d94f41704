// Ends HTTP/1 connections, for balance or in a drain, by making one response the last of each: it says
// `Connection: close`, every request before it is answered, and none behind it is run. The app sees none of this.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { logsConnectionIn } from '../kit/logins'
import {
  bytesBeingParsed,
  canChangeHead,
  changeHead,
  closesAnyway,
  dropLaterRequests,
  onResponseHead,
} from '../node/http-hooks'
import { hasLaterRequest, showsState } from '../node/http-state'

const FINISH_CHANNEL = 'http.server.response.finish'
const REQUEST_LINE_END = / HTTP\/1\.[01]\r\n/g

/** What Node publishes when a request starts, and when its response has finished. */
interface HttpEvent {
  request: IncomingMessage
  response: ServerResponse
  socket: Socket
}

export class LastResponses {
  /** How many more connections to end: `Infinity` in a drain. */
  private toEnd = 0
  private headHookWorks: ReturnType<typeof onResponseHead> | undefined
  private canChangeHeads = true
  /** Connections that only a drain ends: they carry a login, or their client pipelines and may not retry. */
  private readonly neverShed = new WeakSet<Socket>()
  /** The last response of each connection that is ending. `next` stands for that of its next request. */
  private readonly last = new WeakMap<Socket, ServerResponse | 'next'>()
  /** How many connections are ending. Subscribing to `FINISH_CHANNEL` slows every response, so it lasts only while some are. */
  private endingCount = 0
  /** In a drain: a connection's newest response, the socket's `bytesRead` when it began, and how many began at that count. */
  private readonly newest = new WeakMap<Socket, { response: ServerResponse; bytesRead: number; requests: number }>()

  /** `isOurs` tells the HTTP/1 connections of the servers that are watched from any others in the process. */
  constructor(private readonly isOurs: (socket: Socket) => boolean) {}

  isEnding(socket: Socket): boolean {
    return this.last.has(socket)
  }

  /** Call this before the first request if connections may be shed, since only some requests show a login. */
  watchHeads(): void {
    this.headHookWorks ??= onResponseHead((response) => this.onHead(response))
    // Warns if it does not.
    this.headHookWorks()
  }

  /** Ends the next `count` connections that are answered. */
  shed(count: number): void {
    if (this.toEnd !== Infinity) this.toEnd = count
  }

  /** Ends every connection that is answered from now on. */
  drain(): void {
    if (this.isDraining) return
    this.watchHeads()
    this.shed(Infinity)
    subscribe('http.server.request.start', (event) => this.onRequest(event as HttpEvent))
  }

  /** Call this when a connection has closed. */
  forget(socket: Socket): void {
    if (this.last.delete(socket) && --this.endingCount === 0) unsubscribe(FINISH_CHANNEL, this.onFinish)
  }

  get isDraining(): boolean {
    return this.toEnd === Infinity
  }

  private onRequest({ response, socket }: HttpEvent): void {
    if (!this.isOurs(socket)) return
    const { bytesRead } = socket
    const before = this.newest.get(socket)
    this.newest.set(socket, {
      response,
      bytesRead,
      requests: before?.bytesRead === bytesRead ? before.requests + 1 : 1,
    })
    if (this.last.get(socket) === 'next') this.endAfter(response, socket)
    // Node's own way, which the app can overrule, and which leaves pipelined requests unanswered.
    if (!this.canChangeHeads || !this.headHookWorks?.(before?.response)) response.shouldKeepAlive = false
  }

  private onHead(response: ServerResponse): void {
    const socket = response.socket ?? response.req?.socket
    if (!socket || !this.isOurs(socket)) return
    if (logsConnectionIn(response.req) || hasLaterRequest(response.req, socket)) this.neverShed.add(socket)
    if (this.last.get(socket) === response) changeHead(response, withClose)
    // A status below 200 is an upgrade, whose `Connection` header means something else.
    if (this.toEnd === 0 || this.isEnding(socket) || !response.shouldKeepAlive || response.statusCode < 200) return
    if (!showsState(socket) || !canChangeHead(response, socket)) {
      this.canChangeHeads = false
    } else if (this.hasRequestBehind(response, socket)) {
      this.neverShed.add(socket)
      if (this.isDraining) setImmediate(() => this.endAfterNewest(socket))
    } else if ((this.isDraining || this.mayShed(response, socket)) && changeHead(response, withClose)) {
      this.endAfter(response, socket)
      this.toEnd--
    }
  }

  private mayShed(response: ServerResponse, socket: Socket): boolean {
    return !this.neverShed.has(socket) && !closesAnyway(response)
  }

  private hasRequestBehind(response: ServerResponse, socket: Socket): boolean {
    if (hasLaterRequest(response.req, socket)) return true
    const inThisRead = bytesBeingParsed(socket)?.toString('latin1').match(REQUEST_LINE_END)?.length ?? 0
    const newest = this.newest.get(socket)
    if (newest?.response !== response) return inThisRead > 1
    return inThisRead > (newest.bytesRead === socket.bytesRead ? newest.requests : 0)
  }

  /** A client that always has another request on its way would otherwise keep its connection for ever. */
  private endAfterNewest(socket: Socket): void {
    const response = this.newest.get(socket)?.response
    if (this.isEnding(socket) || !response) return
    if (response.headersSent) this.setLast(socket, 'next')
    else this.endAfter(response, socket)
  }

  private endAfter(response: ServerResponse, socket: Socket): void {
    this.setLast(socket, response)
    dropLaterRequests(socket)
  }

  private setLast(socket: Socket, last: ServerResponse | 'next'): void {
    if (!this.isEnding(socket) && ++this.endingCount === 1) subscribe(FINISH_CHANNEL, this.onFinish)
    this.last.set(socket, last)
  }

  /**
   * Only our side is ended, and only once the request has been read. Closing a socket on which bytes still arrive
   * resets it, and the client may then lose the response. One that never closes its side is left to the idle time-out.
   */
  private readonly onFinish = (event: unknown): void => {
    const { request, response, socket } = event as HttpEvent
    if (this.last.get(socket) !== response || response.statusCode < 200) return
    if (request.complete) socket.end()
    else request.once('end', () => socket.end())
  }
}

/** A head that says `Connection: close`, and nothing of keeping alive. Other options of that header stay. */
function withClose(head: string): string {
  const lines = head.split('\r\n').slice(0, -2)
  const options = lines
    .flatMap((line) => /^connection:(.*)/is.exec(line)?.[1]?.split(',') ?? [])
    .map((option) => option.trim())
    .filter((option) => !/^(keep-alive|close|)$/i.test(option))
  const others = lines.filter((line) => !/^(connection|keep-alive):/i.test(line))
  return [...others, `Connection: ${[...options, 'close'].join(', ')}`, '', ''].join('\r\n')
}
