// What an HTTP connection is doing, read without any work for each request.
// Undocumented: a socket's `server`, `parser`, `_httpMessage` and `_parent`, a response's `_header`, and a
// server's list of connections.
import type { IncomingMessage, ServerResponse } from 'node:http'
import { type Server, Socket } from 'node:net'
import { warnOfMissing } from './missing'
import { symbolOn } from './symbols'

interface Internal extends Socket {
  server?: Server
  /**
   * Null after an upgrade, but on Node 26 only once the upgrade request's body has come. `incoming` is the newest request,
   * until that has been read and answered.
   */
  parser?: { incoming?: (IncomingMessage & { upgrade?: boolean }) | null } | null
  /** The response whose turn it is. Null between two, and unset before the first. */
  _httpMessage?: (ServerResponse & { _header?: string | null }) | null
  _parent?: Socket
}

export function serverOf(socket: Internal): Server | undefined {
  return socket.server
}

/** No longer true after an upgrade. Where Node does not tell of upgrades, it stays true. */
export function speaksHttp1(socket: Internal): boolean {
  if (socket.parser !== undefined) return socket.parser !== null && !socket.parser.incoming?.upgrade
  return 'keepAliveTimeout' in (socket.server ?? {}) && !inHandshake(socket) && !carriesHttp2(socket)
}

/** Whether Node shows what this HTTP/1 connection is doing. If not, it must never be taken for idle. */
export function showsState({ parser, _httpMessage, bytesRead }: Internal): boolean {
  const hasRequest = parser?.incoming && !parser.incoming.upgrade
  // A connection that has sent nothing may not have reached the HTTP server yet.
  const lacks =
    parser === undefined
      ? bytesRead > 0 && 'socket.parser'
      : hasRequest && _httpMessage === undefined && 'socket._httpMessage'
  if (lacks) warnOfMissing(lacks, 'kept-alive connections are not balanced, and a stop closes idle ones at once')
  return !lacks
}

/** Whether a later request than this one has been read from its connection. */
export function hasLaterRequest(request: IncomingMessage, { parser }: Internal): boolean {
  return Boolean(parser?.incoming) && parser?.incoming !== request
}

/** The request that is being answered, if any. Pipelined ones may wait behind it. */
export function unansweredRequestOf({ _httpMessage: response, writableLength }: Internal): IncomingMessage | undefined {
  return response && !(response.writableEnded && writableLength === 0) ? response.req : undefined
}

/** The type of the response whose head has been sent. Headers given to `writeHead()` are kept nowhere else. */
export function sentContentType(socket: Internal): string {
  return /^content-type:(.*)/im.exec(socket._httpMessage?._header ?? '')?.[1] ?? ''
}

/** An HTTP/2 server may take HTTP/1 too, over TLS. */
export function carriesHttp2(socket: Internal): boolean {
  return 'updateSettings' in (socket.server ?? {}) && (!('alpnProtocol' in socket) || socket.alpnProtocol === 'h2')
}

/** The TCP socket under a TLS socket. A stream that only poses as one, as in a reload's check, has none. */
export function socketUnder(socket: Internal): Socket | undefined {
  if (socket instanceof Socket && 'encrypted' in socket && !('_parent' in socket))
    warnOfMissing('tlsSocket._parent', 'each TLS connection is counted twice')
  return socket._parent
}

export function inHandshake(socket: Internal): boolean {
  return !('encrypted' in socket) && socket.server !== undefined && 'setSecureContext' in socket.server
}

/** Makes a test for HTTP and TLS connections that have no request under way, not even the start of one. */
export function idleTest(): (socket: Internal) => boolean {
  const idleParsers = new Map<Server, Set<unknown> | undefined>()
  return (socket) => {
    const { server, parser } = socket
    if (socket.bytesRead === 0) return speaksHttp1(socket) || inHandshake(socket)
    if (!server || !speaksHttp1(socket) || !showsState(socket) || socket._httpMessage) return false
    // The app has answered, and will not read the rest of the body.
    if (parser?.incoming?.isPaused()) return true
    if (!idleParsers.has(server)) idleParsers.set(server, idleParsersOf(server))
    return idleParsers.get(server)?.has(parser) ?? true
  }
}

function idleParsersOf(server: Server): Set<unknown> | undefined {
  const key = symbolOn(server, 'http.server.connections')
  const list = key && (Reflect.get(server, key) as { idle?(): unknown[] } | undefined)
  if (list?.idle) return new Set(list.idle())
  // An HTTP/2 server that takes HTTP/1 has no such list in some versions.
  if (!('updateSettings' in server))
    warnOfMissing("a server's list of connections", 'a stop may cut a request whose head arrives slowly')
  return undefined
}
