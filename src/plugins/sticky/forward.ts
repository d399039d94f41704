// Runs in a worker: has another worker answer one request, and sends that answer on unchanged.
import {
  type Agent,
  type ClientRequest,
  request as httpRequest,
  type IncomingMessage,
  type ServerResponse,
} from 'node:http'
import { FORWARDED } from '../../kit/requests'
import { pipeBody, respondWith } from '../../kit/respond'
import { canWriteHeadsAsText, changeHead, writeInformational } from '../../node/http-hooks'
import { type Header, HOP_BY_HOP, lineOf, NOT_CARRIED, pairsOf } from './headers'
import { originHeader } from './origin'

type Head = Pick<IncomingMessage, 'statusCode' | 'statusMessage'>

/** The bytes of a request's head, as the client sent them, with its origin if it goes over a link. */
export function headOf(request: IncomingMessage, overLink: boolean): Buffer {
  const headers = [...(overLink ? [originHeader(request)] : []), ...pairsOf(request.rawHeaders)]
  const lines = [`${request.method} ${request.url} HTTP/${request.httpVersion}`, ...headers.map(lineOf)]
  return Buffer.from(textOfHead(lines), 'latin1')
}

function textOfHead(lines: string[]): string {
  return `${lines.join('\r\n')}\r\n\r\n`
}

export interface Forwarding {
  links: Agent
  /** Whether Node has dealt with the request's `Expect: 100-continue` in this worker. */
  isContinued: boolean
  /** Whether the client's connection is to close when its link does. */
  closesWithLink: boolean
}

/** Returns the request to the other worker. */
export function forward(request: IncomingMessage, response: ServerResponse, forwarding: Forwarding): ClientRequest {
  Object.assign(request, { [FORWARDED]: true })
  const leftOut = 'transfer-encoding' in request.headers ? HOP_BY_HOP : NOT_CARRIED
  const headers = pairsOf(request.rawHeaders).filter(([name]) => !leftOut.test(name))
  // HTTP/1.0 needs no Host, but the link speaks 1.1.
  if (request.headers.host === undefined) headers.push(['Host', ''])
  const hasBody = 'content-length' in request.headers || 'transfer-encoding' in request.headers
  // Otherwise Node frames the missing body in chunks.
  if (!hasBody && request.method !== 'GET' && request.method !== 'HEAD') headers.push(['Content-Length', '0'])
  const onward = httpRequest({
    agent: forwarding.links,
    method: request.method,
    path: request.url,
    headers: [originHeader(request, leftOut), ...headers].flat(),
    maxHeaderSize: 2 ** 20,
  })
  onward.maxHeadersCount = 0
  // The timeout that counts is the link's, which the app's handler may change.
  request.socket.setTimeout(0)

  let { isContinued } = forwarding
  onward.on('information', (head) => {
    if (head.statusCode !== 100)
      writeInformational(response, textOfHead([statusLine(head), ...pairsOf(head.rawHeaders).map(lineOf)]))
    else if (isContinued) isContinued = false
    else response.writeContinue()
  })
  onward.on('response', (answer) => {
    if (forwarding.closesWithLink && /\bclose\b/i.test(answer.headers.connection ?? ''))
      response.shouldKeepAlive = false
    copyHead(answer, response)
    answer.on('end', () => response.addTrailers(pairsOf(answer.rawTrailers)))
    pipeBody(answer, response)
  })
  onward.on('error', () => {})
  onward.on('close', () => {
    request.unpipe().resume()
    if (!response.headersSent) respondWith(response, 502)
  })
  response.on('close', () => response.writableFinished || onward.destroy())
  if (hasBody) request.on('end', () => onward.addTrailers(pairsOf(request.rawTrailers))).pipe(onward)
  // At once, so that it goes in one write. A second could meet a link that has been answered and closed, and fail.
  else onward.end(() => request.resume())
  return onward
}

function statusLine({ statusCode, statusMessage }: Head): string {
  return `HTTP/1.1 ${statusCode} ${statusMessage}`
}

/** Node is told of the framing alone, and decides on `Connection` and `Keep-Alive`. The other lines are the answer's. */
function copyHead(answer: IncomingMessage, response: ServerResponse): void {
  const all = pairsOf(answer.rawHeaders)
  const headers = response.req.httpVersion === '1.0' ? withoutAddedFraming(all) : all
  if (!canWriteHeadsAsText(response)) {
    response.writeHead(answer.statusCode ?? 502, headers.filter(([name]) => !HOP_BY_HOP.test(name)).flat())
    return
  }
  const framing = headers.filter(([name]) => /^(content-length|transfer-encoding)$/i.test(name))
  // Keeps Node from chunking a body that is meant to end with the connection.
  if (framing.length === 0) response.removeHeader('Transfer-Encoding')
  response.writeHead(answer.statusCode ?? 502, framing.flat())
  changeHead(response, (head) => {
    const lines = head.trimEnd().split('\r\n')
    const own = lines.filter((line) => HOP_BY_HOP.test(line.split(':', 1)[0] as string))
    const kept = headers.flatMap((header) => (HOP_BY_HOP.test(header[0]) ? own.splice(0) : lineOf(header)))
    return textOfHead([statusLine(answer), ...kept, ...own])
  })
  const hasBody = response.req.method !== 'HEAD' && answer.statusCode !== 204 && answer.statusCode !== 304
  // An event stream may send its head long before its first event.
  const mayBeStream = answer.headers['content-length'] === undefined
  // While a pipelined response waits for its turn, Node would put a head that goes with a Buffer before its 1xx responses.
  const waitsForTurn = !response.socket
  // This sends the head now. flushHeaders() would send it as UTF-8.
  if (hasBody && (mayBeStream || waitsForTurn)) response.write('', 'latin1')
}

/** Node has framed the answer for the link's HTTP/1.1. A length that it worked out itself is the last header. */
function withoutAddedFraming(headers: Header[]): Header[] {
  return headers.filter(
    ([name], at) => !/^transfer-encoding$/i.test(name) && !(name === 'Content-Length' && at === headers.length - 1),
  )
}
