// Runs in a worker: passes one request to another worker, for a connection that several clients share.
import { Agent, request as httpRequest, type IncomingMessage, type ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { pipeline } from 'node:stream'
import { FORWARDED } from '../../kit/requests'
import { respondWith } from '../../kit/respond'
import { originHeader } from './origin'

function without(unwanted: RegExp, rawHeaders: string[]): string[] {
  return rawHeaders.filter((_, index) => !unwanted.test(rawHeaders[index - (index % 2)] as string))
}

/** The bytes of a request's head, as the client sent them, with its origin if it goes over a link. */
export function headOf(request: IncomingMessage, overLink: boolean): Buffer {
  const headers = [...(overLink ? originHeader(request) : []), ...request.rawHeaders]
  const lines = headers.map((part, index) => part + (index % 2 ? '\r\n' : ': ')).join('')
  return Buffer.from(`${request.method} ${request.url} HTTP/${request.httpVersion}\r\n${lines}\r\n`, 'latin1')
}

/** Keeps links to one worker open, for one request at a time each. */
export class Links extends Agent {
  constructor(open: () => Promise<Socket>) {
    super({ keepAlive: true })
    const createConnection = (_options: unknown, done: (error: unknown, link?: Socket) => void): void => {
      open().then((link) => done(null, link), done)
    }
    Object.assign(this, { createConnection })
  }

  /** Closes each link as soon as it is free. */
  retire(): void {
    this.maxFreeSockets = 0
    for (const link of Object.values(this.freeSockets).flat()) link?.destroy()
  }

  forward(request: IncomingMessage, response: ServerResponse, awaitsContinue: boolean): void {
    Object.assign(request, { [FORWARDED]: true })
    const headers = [...originHeader(request), ...without(/^(connection|keep-alive)$/i, request.rawHeaders)]
    // HTTP/1.0 needs no Host, but the link speaks 1.1.
    if (request.headers.host === undefined) headers.push('Host', '')
    const onward = httpRequest({
      agent: this,
      method: request.method,
      path: request.url,
      headers,
      maxHeaderSize: 2 ** 20,
    })
    onward.on('error', () => response.headersSent || respondWith(response, 502))
    onward.on('close', () => request.unpipe().resume())
    if (awaitsContinue) onward.on('continue', () => response.writeContinue())
    onward.on('response', (answer) => {
      const kept = without(/^(connection|keep-alive|transfer-encoding)$/i, answer.rawHeaders)
      for (let at = 0; at < kept.length; at += 2) response.appendHeader(kept[at] as string, kept[at + 1] as string)
      response.writeHead(answer.statusCode ?? 502, answer.statusMessage)
      // An event stream may send its head long before its first event.
      if (answer.headers['content-length'] === undefined) response.flushHeaders()
      answer.on('end', () => response.addTrailers(answer.trailers))
      pipeline(answer, response, () => {})
    })
    response.on('close', () => response.writableFinished || onward.destroy())
    request.on('end', () => onward.addTrailers(request.trailers)).pipe(onward)
  }
}
