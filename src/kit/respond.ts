import type { ServerResponse } from 'node:http'
import { builtin } from './builtin'

/** Answers with a bare status that shows nothing of the request, or cuts the response off if it has begun. */
export function respondWith(response: ServerResponse, status: number, headers: Record<string, string> = {}): void {
  if (response.writableEnded) return
  if (response.headersSent) return void response.destroy()
  for (const name of response.getHeaderNames()) if (name !== 'connection') response.removeHeader(name)
  const body = `${builtin('http').STATUS_CODES[status]}\n`
  // HTTP/2 has no status message.
  if (response.req.httpVersionMajor < 2) response.statusMessage = body.trim()
  response.writeHead(status, { 'Content-Type': 'text/plain; charset=utf-8', 'Content-Length': body.length, ...headers })
  response.end(body)
}
