// The connections of a process's servers, and how a drain closes them without cutting a request off.
import type { ServerHttp2Session, ServerHttp2Stream } from 'node:http2'
import type { Server, Socket } from 'node:net'
import { afterPoll, now } from '../kit/clock'
import { Collection } from '../kit/collection'
import {
  carriesHttp2,
  hasLaterRequest,
  idleTest,
  inHandshake,
  sentContentType,
  serverOf,
  showsState,
  socketUnder,
  speaksHttp1,
  unansweredRequestOf,
} from '../node/http-state'
import { responseOf, responseOn } from '../node/responses'
import { AbandonedRequests, isBegun, type Response } from './abandoned'
import { LastResponses } from './last-response'

/** How often a drain looks for connections that have been idle long enough. */
const SWEEP = 20
/** The highest id that an HTTP/2 stream can have. */
const LAST_STREAM = 2 ** 31 - 1
/** Responses that go on for as long as the client likes. A gRPC call sends its head early only if it streams. */
const ENDLESS_TYPE = /text\/event-stream|multipart\/x-mixed-replace|application\/grpc/i

export class Connections {
  readonly lastResponses = new LastResponses(
    (socket) => speaksHttp1(socket) && this.servers.has(serverOf(socket) ?? {}),
  )
  readonly abandoned = new AbandonedRequests()
  private readonly servers = new WeakSet<object>()
  private readonly sockets = new Collection<Socket>()
  private readonly sessions = new Map<ServerHttp2Session, Collection<ServerHttp2Stream>>()
  /** In a drain: since when a connection has been idle, and how many bytes it had read by then. */
  private readonly idleSince = new WeakMap<object, { at: number; bytesRead: number }>()
  /** When a drain last polled the sockets. What has arrived since is unread, so idle time is counted up to here. */
  private polledAt = 0
  /** Node's own `closeIdleConnections`, for each server on which a drain has turned it off. */
  private readonly closeIdleOf = new Map<Server | undefined, () => void>()

  constructor(private readonly onChange: () => void = () => {}) {}

  get count(): number {
    return this.open().length
  }

  /** Whether a connection is open that a drain will end: all but WebSockets and plain TCP, which are the app's to end. */
  get hasHttp(): boolean {
    return this.sessions.size > 0 || this.open().some((socket) => speaksHttp1(socket) || inHandshake(socket))
  }

  watch(server: Server): void {
    this.servers.add(server)
    const add = (socket: Socket): void => {
      const index = this.sockets.add(socket)
      socket.on('close', () => {
        this.sockets.remove(socket, index)
        this.lastResponses.forget(socket)
        const response = responseOn(socket)
        // An app that closes a connection itself during a stop has chosen not to wait for its request.
        const isCutByApp = this.lastResponses.isDraining && !socket.readableEnded && !socket.errored
        if (response && !response.destroyed && !isCutByApp) this.followIfUnanswered(response)
        this.onChange()
      })
      this.onChange()
    }
    server.prependListener('connection', add).prependListener('secureConnection', add)
    server.on('session', (session: ServerHttp2Session) => {
      const streams = new Collection<ServerHttp2Stream>()
      this.sessions.set(session, streams)
      session.once('close', () => this.sessions.delete(session))
      session.prependListener('stream', (stream) => {
        const index = streams.add(stream)
        stream.once('close', () => {
          streams.remove(stream, index)
          if (!stream.headersSent) this.followIfUnanswered(responseOf(stream) ?? stream)
        })
      })
    })
  }

  /** The HTTP/1 connections that may carry another request. */
  keptAlive(): Socket[] {
    return this.open().filter((socket) => speaksHttp1(socket) && !this.lastResponses.isEnding(socket))
  }

  /** The connections that cannot be shed: WebSockets, HTTP/2 and plain TCP. */
  lasting(): Socket[] {
    return this.open().filter((socket) => !speaksHttp1(socket) && !inHandshake(socket))
  }

  /** How many requests have no whole response yet. Node does not show how many are pipelined, so there may be more. */
  requests(): { count: number; mayBeMore: boolean } {
    const http1 = this.open().flatMap((socket) => {
      const request = unansweredRequestOf(socket)
      return request ? [{ isPipelined: hasLaterRequest(request, socket) }] : []
    })
    const http2 = this.streams().filter((stream) => !stream.closed && !stream.writableFinished)
    const pipelined = http1.filter(({ isPipelined }) => isPipelined).length
    return { count: http1.length + pipelined + http2.length + this.abandoned.awaited, mayBeMore: pipelined > 0 }
  }

  /** The same in words, or '' for none. */
  openRequests(): string {
    const { count, mayBeMore } = this.requests()
    return count === 0 ? '' : `${mayBeMore ? 'at least ' : ''}${count} request${count === 1 ? '' : 's'}`
  }

  /** From now on, each connection ends after its current or next response. */
  beginDrain(servers: Iterable<Server>): void {
    for (const server of servers) {
      if (!('closeIdleConnections' in server)) continue
      // `server.close()` and frameworks call this, and it would cut off a request on its way, or a response being flushed.
      this.closeIdleOf.set(server, (server.closeIdleConnections as () => void).bind(server))
      server.closeIdleConnections = (): void => {}
    }
    this.lastResponses.drain()
    this.abandoned.beginDrain()
  }

  /** Closes the connections that stay idle for `linger`, until `isDone`. */
  async closeIdleUntil(isDone: () => boolean, linger: number): Promise<void> {
    while (!isDone()) {
      this.closeIdleSockets(linger)
      this.closeSessions(linger)
      this.polledAt = await afterPoll(Math.min(SWEEP, linger))
    }
  }

  /**
   * Closes WebSockets, plain TCP connections, unfinished handshakes and responses that never end, and returns how many.
   * It also ends the wait for abandoned requests.
   */
  closeEndless(): number {
    this.abandoned.giveUp()
    const isEndless = (socket: Socket): boolean =>
      speaksHttp1(socket) ? ENDLESS_TYPE.test(sentContentType(socket)) : !carriesHttp2(socket)
    const endless = [
      ...this.open().filter(isEndless),
      ...this.streams().filter(({ sentHeaders }) =>
        ENDLESS_TYPE.test(String(sentHeaders?.['content-type'] ?? sentHeaders?.['Content-Type'])),
      ),
    ]
    for (const connection of endless) connection.destroy()
    return endless.length
  }

  /** An event stream or a gRPC response may have set its type and sent nothing yet. */
  private followIfUnanswered(response: Response): void {
    if (!isBegun(response) && !ENDLESS_TYPE.test(String(response.getHeader?.('content-type'))))
      this.abandoned.add(response)
  }

  private closeIdleSockets(linger: number): void {
    const isIdle = idleTest()
    const leftToNode = new Set<Server | undefined>()
    for (const socket of this.open()) {
      if (speaksHttp1(socket) && !showsState(socket)) leftToNode.add(serverOf(socket))
      else if (!isIdle(socket)) this.idleSince.delete(socket)
      else if (this.idleTime(socket, socket.bytesRead) >= linger) socket.destroy()
    }
    for (const server of leftToNode) this.closeIdleOf.get(server)?.()
  }

  /**
   * Like `Connection: close`, GOAWAY is safest while the client waits for an answer. So the first one goes out with the
   * next stream, and refuses none; those already on their way then get a linger of their own.
   */
  private closeSessions(linger: number): void {
    for (const session of this.sessions.keys()) {
      if (!this.idleSince.has(session)) {
        session.prependOnceListener('stream', () => {
          if (!session.closed) session.goaway(0, LAST_STREAM)
          this.idleSince.set(session, { at: now(), bytesRead: 0 })
        })
      }
      if (this.idleTime(session, 0) >= linger) session.close()
    }
  }

  private idleTime(connection: object, bytesRead: number): number {
    const since = this.idleSince.get(connection)
    if (since?.bytesRead === bytesRead) return this.polledAt - since.at
    this.idleSince.set(connection, { at: now(), bytesRead })
    return -1
  }

  private streams(): ServerHttp2Stream[] {
    return [...this.sessions.values()].flatMap((streams) => streams.list())
  }

  private open(): Socket[] {
    const underTls = new Set(this.sockets.list().map(socketUnder))
    // A socket that was sent to another process never emits `close`, and a TLS socket stands for the one under it.
    this.sockets.removeWhere((socket) => socket.pending || underTls.has(socket))
    // A socket that one server has handed to another was added by both.
    return [...new Set(this.sockets.list())]
  }
}
