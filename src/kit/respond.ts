import type { ServerResponse } from 'node:http'
import type { Readable } from 'node:stream'
import { attempt } from './attempt'
import { builtin } from './builtin'

/** Answers with a bare status that shows nothing of the request, or aborts the response if it has begun. */
export function respondWith(response: ServerResponse, status: number, headers: Record<string, string> = {}): void {
  if (response.writableEnded) return
  if (response.headersSent) return abortResponse(response)
  for (const name of response.getHeaderNames()) if (name !== 'connection') response.removeHeader(name)
  const body = `${builtin('http').STATUS_CODES[status]}\n`
  // HTTP/2 has no status message.
  if (response.req.httpVersionMajor < 2) response.statusMessage = body.trim()
  response.writeHead(status, { 'Content-Type': 'text/plain; charset=utf-8', 'Content-Length': body.length, ...headers })
  response.end(body)
}

/** Ends a response that has begun, in a way that its client cannot take for a whole one. */
export function abortResponse(response: ServerResponse): void {
  // Without an error, Node resets an HTTP/2 stream with NO_ERROR, which clients take for the end of the body.
  if (response.req.httpVersionMajor >= 2) return void response.destroy(new Error('response aborted'))
  // A body that is not chunked, as for HTTP/1.0, may end with its connection. Only plain TCP can be reset.
  if (!response.chunkedEncoding) attempt(() => response.socket?.resetAndDestroy())
  response.destroy()
}

/** Sends `body` as the rest of `response`. If either breaks off, so does the other. */
export function pipeBody(body: Readable, response: ServerResponse): void {
  body.on('error', () => abortResponse(response)).pipe(response)
  if (response.destroyed) body.destroy()
  else response.once('close', () => body.destroy())
}
