// Writes the head of a response exactly as another server wrote it. Node's own methods regroup and re-encode headers.
// Undocumented: a response's `_header`, which is not sent before the first write, and its `_writeRaw`.
import type { ServerResponse } from 'node:http'

interface Internal extends ServerResponse {
  _header?: string
  _writeRaw?(data: string, encoding: string): void
}

/** Lets `change` rewrite the lines of the head that `writeHead()` has just made. */
export function rewriteHead(response: Internal, change: (lines: string[]) => string[]): void {
  if (response._header) response._header = `${change(response._header.trimEnd().split('\r\n')).join('\r\n')}\r\n\r\n`
}

/** Sends a 1xx response. */
export function writeInformational(response: Internal, lines: string[]): void {
  response._writeRaw?.(`${lines.join('\r\n')}\r\n\r\n`, 'latin1')
}
