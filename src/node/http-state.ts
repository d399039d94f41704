// What an HTTP connection is doing, read without any work for each request.
// Undocumented: a socket's `server`, `parser`, `_httpMessage` and `_parent`, a response's `_header`, and a
// server's list of connections.
// Where a runtime lacks them, no connection counts as HTTP/1, and so none is closed early.
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Server, Socket } from 'node:net'

interface Internal extends Socket {
  server?: Server
  parser?: { incoming?: IncomingMessage | null } | null
  _httpMessage?: (ServerResponse & { _header?: string | null }) | null
  _parent?: Socket
}

/** No longer true after an upgrade. */
export function speaksHttp1(socket: Internal): boolean {
  return Boolean(socket.parser)
}

/** The response that is being written, unless another request already waits behind it. */
export function lastResponseOf({ parser, _httpMessage: response }: Internal): ServerResponse | undefined {
  const pipelined = parser?.incoming && parser.incoming !== response?.req
  return response && !pipelined ? response : undefined
}

/** The type of the response whose head has been sent. Headers given to `writeHead()` are kept nowhere else. */
export function sentContentType(socket: Internal): string {
  return /^content-type:(.*)/im.exec(socket._httpMessage?._header ?? '')?.[1] ?? ''
}

/** An HTTP/2 server may take HTTP/1 too, over TLS. */
export function carriesHttp2(socket: Internal): boolean {
  return 'updateSettings' in (socket.server ?? {}) && (!('alpnProtocol' in socket) || socket.alpnProtocol === 'h2')
}

/** The TCP socket under a TLS socket. */
export function socketUnder(socket: Internal): Socket | undefined {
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
    if (!parser || !server) return inHandshake(socket) && socket.bytesRead === 0
    if (socket._httpMessage) return false
    if (!idleParsers.has(server)) {
      const key = Object.getOwnPropertySymbols(server).find(
        (symbol) => symbol.description === 'http.server.connections',
      )
      const list = key && (Reflect.get(server, key) as { idle?(): unknown[] } | undefined)
      idleParsers.set(server, list?.idle && new Set(list.idle()))
    }
    return socket.bytesRead === 0 || (idleParsers.get(server)?.has(parser) ?? true)
  }
}

/** Node ends a connection after its last response with `destroySoon()`. This hands that step to `when` instead. */
export function delayClose(socket: Socket, when: (close: () => void) => unknown): void {
  const close = socket.destroySoon.bind(socket)
  socket.destroySoon = () => void when(close)
}
