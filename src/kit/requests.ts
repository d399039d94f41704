// Sees every request that a process's servers answer.
import { subscribe } from 'node:diagnostics_channel'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { IncomingHttpHeaders, ServerHttp2Stream } from 'node:http2'
import type { Server } from 'node:net'

/** Marks a request that this worker only passes on, so that it is counted once, where it is answered. */
export const FORWARDED = Symbol.for('thronged.forwarded')

/** Marks a connection that a worker has made to itself, which no other worker may be given. */
export const PRIVATE = Symbol.for('thronged.private')

/** The diagnostics channel on which guard publishes a `RequestError`. */
export const REQUEST_ERRORS = 'thronged:request-error'

/** The cluster's channel on which a worker asks guard to replace it, after such an error. reload listens too. */
export const GUARD_CHANNEL = 'guard'

export interface RequestError {
  error: unknown
  /** When the request began, in epoch milliseconds. */
  start: number
}

/** Calls `listener` after each response. `began` is on the clock of `performance.now()`. */
export function onAnswered(
  host: { onServer(listener: (server: Server) => void): void },
  listener: (began: number, status: number, url: string) => void,
): void {
  // Taken once: the global is a getter, which shows in the cost of each request.
  const { performance } = globalThis
  const BEGAN = Symbol('began')
  const URL = Symbol('url')
  type HttpEvent = {
    request: IncomingMessage & { [FORWARDED]?: true; [BEGAN]?: number; [URL]?: string | undefined }
    response: ServerResponse
  }
  subscribe('http.server.request.start', (message) => {
    const { request } = message as HttpEvent
    request[BEGAN] = performance.now()
    // Routers rewrite it on the way.
    request[URL] = request.url
  })
  subscribe('http.server.response.finish', (message) => {
    const { request, response } = message as HttpEvent
    const began = request[BEGAN]
    if (began !== undefined && !request[FORWARDED]) listener(began, response.statusCode, request[URL] ?? '')
  })
  host.onServer((server) => {
    server.prependListener('stream', (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => {
      const began = performance.now()
      stream.once('close', () => {
        if (stream.sentHeaders) listener(began, Number(stream.sentHeaders[':status']), headers[':path'] ?? '')
      })
    })
  })
}
