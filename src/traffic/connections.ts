// The connections of a process's servers, and how to end them without cutting a request off.
// No per-request work is done until some are shed or drained, so their state is read from Node's HTTP internals.
import { subscribe } from 'node:diagnostics_channel'
import type { ServerResponse } from 'node:http'
import type { ServerHttp2Session, ServerHttp2Stream } from 'node:http2'
import type { Server, Socket } from 'node:net'
import { afterPoll, now } from '../kit/clock'
import {
  carriesHttp2,
  idleTest,
  inHandshake,
  lastResponseOf,
  sentContentType,
  socketUnder,
  speaksHttp1,
} from '../node/http-state'
import { askToClose, insistOnClose } from './last-response'

/** How often a drain looks for connections that have been idle long enough. */
const SWEEP = 20
/** The highest id that an HTTP/2 stream can have. */
const LAST_STREAM = 2 ** 31 - 1
/** Responses that go on for as long as the client likes. A gRPC call sends its head early only if it streams. */
const ENDLESS_TYPE = /text\/event-stream|multipart\/x-mixed-replace|application\/grpc/i

export class Connections {
  /** Not a Set: adding and deleting each short connection measurably lowers the rate of new ones. */
  private readonly sockets: (Socket | undefined)[] = []
  private readonly freePlaces: number[] = []
  private readonly servers = new WeakSet<object>()
  private readonly sessions = new Map<ServerHttp2Session, Set<ServerHttp2Stream>>()
  /** Connections whose response says `Connection: close`. */
  private readonly ending = new WeakSet<Socket>()
  private toEnd = 0
  private draining = false
  private subscribed = false
  /** Whether the app has ever overruled `Connection: close`. */
  private overruled = false

  constructor(private readonly onChange: (closedOn?: Server) => void = () => {}) {}

  /** The most connections that have been open at once, which is what a count of them costs. */
  get most(): number {
    return this.sockets.length
  }

  get count(): number {
    return this.open().length
  }

  watch(server: Server): void {
    const { sockets, freePlaces, onChange } = this
    this.servers.add(server)
    const add = (socket: Socket): void => {
      const place = freePlaces.pop() ?? sockets.length
      sockets[place] = socket
      socket.on('close', () => {
        this.forget(socket, place)
        onChange(server)
      })
      onChange()
    }
    server.prependListener('connection', add).prependListener('secureConnection', add)
    server.on('session', (session: ServerHttp2Session) => {
      const streams = new Set<ServerHttp2Stream>()
      this.sessions.set(
        session.once('close', () => this.sessions.delete(session)),
        streams,
      )
      session.prependListener('stream', (stream) => streams.add(stream.once('close', () => streams.delete(stream))))
    })
  }

  /** The HTTP/1 connections that may carry another request. */
  keptAlive(): Socket[] {
    return this.open().filter((socket) => speaksHttp1(socket) && !this.ending.has(socket))
  }

  /** The connections that cannot be shed: WebSockets, HTTP/2 and plain TCP. */
  lasting(): Socket[] {
    return this.open().filter((socket) => !speaksHttp1(socket) && !inHandshake(socket))
  }

  /** Closes what is no request, and the responses that never end. Returns how many. */
  closeEndless(): number {
    const isEndless = (socket: Socket): boolean =>
      speaksHttp1(socket) ? ENDLESS_TYPE.test(sentContentType(socket)) : !carriesHttp2(socket)
    const streams = [...this.sessions.values()].flatMap((ofSession) => [...ofSession])
    const endless = [
      ...this.open().filter(isEndless),
      ...streams.filter(({ sentHeaders }) =>
        ENDLESS_TYPE.test(String(sentHeaders?.['content-type'] ?? sentHeaders?.['Content-Type'])),
      ),
    ]
    for (const connection of endless) connection.destroy()
    return endless.length
  }

  /** Ends the next `count` connections that make a request. */
  shed(count: number): void {
    if (this.draining) return
    this.toEnd = count
    if (this.subscribed || count === 0) return
    // For good: whenever the channel gains or loses its subscriber, V8 has to compile Node's request path again.
    this.subscribed = true
    subscribe('http.server.request.start', this.onRequest)
  }

  /** Ends every connection after its current or next response, from now on. */
  endAll(servers: Iterable<Server>): void {
    this.shed(Infinity)
    this.draining = true
    // `server.close()` and frameworks call this, and it would cut off what lingers or is still being flushed.
    for (const server of servers) if ('closeIdleConnections' in server) server.closeIdleConnections = (): void => {}
    for (const socket of this.open()) {
      const response = lastResponseOf(socket)
      if (response && !response.headersSent) this.endAfter(response, socket)
    }
  }

  /**
   * Closes connections that stay idle for `linger`, and resolves when none is left.
   * Calls `onSettled` whenever those still open are not HTTP's, and so are the app's to end.
   */
  async drain(linger: number, onSettled = (): void => {}, expectsMore = (): boolean => false): Promise<void> {
    const quiet = new WeakMap<object, { since: number; bytes: number }>()
    let lookedAt = now()
    const quietFor = (connection: object, bytes: number): number => {
      if (quiet.get(connection)?.bytes !== bytes) quiet.set(connection, { since: now(), bytes })
      return lookedAt - (quiet.get(connection)?.since ?? 0)
    }
    for (let open = this.open(); open.length > 0 || expectsMore(); open = this.open()) {
      const isIdle = idleTest()
      for (const socket of open) {
        if (!isIdle(socket)) quiet.delete(socket)
        else if (quietFor(socket, socket.bytesRead) >= linger) socket.destroy()
      }
      for (const session of this.sessions.keys()) {
        // Like `Connection: close`, GOAWAY is safest while the client waits for an answer. The first one refuses no
        // stream, so that those already on their way get a linger of their own.
        const giveNotice = (): void => {
          if (!session.closed) session.goaway(0, LAST_STREAM)
          quiet.set(session, { since: now(), bytes: 0 })
        }
        if (!quiet.has(session)) session.prependOnceListener('stream', giveNotice)
        if (quietFor(session, 0) >= linger) session.close()
      }
      if (
        this.sessions.size === 0 &&
        !expectsMore() &&
        !open.some((socket) => speaksHttp1(socket) || inHandshake(socket))
      )
        onSettled()
      lookedAt = await afterPoll(Math.min(SWEEP, linger))
    }
    onSettled()
  }

  private forget(socket: Socket, place: number): void {
    if (this.sockets[place] !== socket) return
    this.sockets[place] = undefined
    this.freePlaces.push(place)
  }

  private open(): Socket[] {
    // A socket that was sent to another process never emits `close`, and a TLS socket stands for the one under it.
    const wrapped = new Set(this.sockets.map((socket) => socket && socketUnder(socket)))
    for (const [place, socket] of this.sockets.entries()) {
      if (socket && (socket.pending || wrapped.has(socket))) this.forget(socket, place)
    }
    return this.sockets.filter((socket) => socket !== undefined)
  }

  private readonly onRequest = (message: unknown): void => {
    if (this.toEnd === 0) return
    const { response, socket, server } = message as { response: ServerResponse; socket: Socket; server: Server }
    if (!response.shouldKeepAlive || !this.servers.has(server)) return
    this.endAfter(response, socket)
    this.toEnd--
  }

  private endAfter(response: ServerResponse, socket: Socket): void {
    this.ending.add(socket)
    askToClose(response, socket, () => {
      this.overruled = true
      this.ending.delete(socket)
      this.onChange()
    })
    if (this.draining || this.overruled) insistOnClose(response)
  }
}
