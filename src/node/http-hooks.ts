// Changes a response's head after the app is done with it, where neither its headers nor its methods show the change.
// Undocumented: `_storeHeader`, which turns the headers into the text `_header` that is sent with the first write, a
// response's `_writeRaw` and `_last`, and the `onIncoming` and `getCurrentBuffer` of a socket's parser.
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { builtin } from '../kit/builtin'
import { warnOfMissing } from './missing'

interface Response extends ServerResponse {
  _header?: string | null
  _headerSent?: boolean
  _last?: boolean
  _writeRaw?(data: string, encoding: string): void
}

interface Parser {
  onIncoming?(request: IncomingMessage): number
  getCurrentBuffer?(): Buffer
}

const CONSEQUENCE = 'kept-alive connections are not balanced, and a stop may close one as its next request arrives'

/**
 * Calls `listener` when the head of a response has been put together. Returns a function that says whether this hook
 * works, and warns if not. Its `example` is any response that began after the hook was installed: if that one's head has
 * been sent and the hook never ran, it does not work.
 */
export function onResponseHead(listener: (response: ServerResponse) => void): (example?: ServerResponse) => boolean {
  const { OutgoingMessage, ServerResponse } = builtin('http')
  const original: unknown = Reflect.get(OutgoingMessage.prototype, '_storeHeader')
  let wasCalled = false
  function storeHeader(this: object, firstLine: unknown, headers: unknown): void {
    Reflect.apply(original as () => void, this, [firstLine, headers])
    if (!(this instanceof ServerResponse)) return
    wasCalled = true
    listener(this)
  }
  let works = typeof original === 'function' && Reflect.set(OutgoingMessage.prototype, '_storeHeader', storeHeader)
  return (example) => {
    if (example?.headersSent && !wasCalled) works = false
    if (!works) warnOfMissing('response._storeHeader', CONSEQUENCE)
    return works
  }
}

/** Whether the parts that the functions below need are there. */
export function canChangeHead({ _header }: Response, socket: Socket): boolean {
  const parser = parserOf(socket)
  const works = typeof _header === 'string' && Boolean(parser?.onIncoming && parser.getCurrentBuffer)
  if (!works) warnOfMissing("response._header or a parser's methods", CONSEQUENCE)
  return works
}

/** Whether Node itself closes the connection after this response: the app said so, or its body has no other end. */
export function closesAnyway({ _last }: Response): boolean {
  return _last === true
}

/** Replaces the text of a head that has not been sent. Returns whether it was still possible. */
export function changeHead(response: Response, change: (head: string) => string): boolean {
  // Node sends a head with an Expect header at once.
  if (response._headerSent || !response._header) return false
  response._header = change(response._header)
  return true
}

/** Whether `changeHead` and `writeInformational` will work on a response whose head has not been made yet. */
export function canWriteHeadsAsText(response: Response): boolean {
  const works = '_header' in response && response._writeRaw !== undefined
  if (!works) warnOfMissing('response._writeRaw or _header', 'sticky may regroup headers, and passes on no 102 or 103')
  return works
}

/** Sends the text of a 1xx response. */
export function writeInformational(response: Response, head: string): void {
  if (canWriteHeadsAsText(response)) response._writeRaw?.(head, 'latin1')
}

/** The bytes that Node is parsing at this moment, if it is. A handler may answer before their next request is reached. */
export function bytesBeingParsed(socket: Socket): Buffer | undefined {
  return parserOf(socket)?.getCurrentBuffer?.()
}

/** Has a connection's later requests read and dropped, so that they never reach the app. */
export function dropLaterRequests(socket: Socket): void {
  const parser = parserOf(socket)
  if (!parser) return
  parser.onIncoming = (request) => {
    Object.assign(request, { upgrade: false }).resume()
    return 0
  }
}

function parserOf(socket: Socket): Parser | null | undefined {
  return Reflect.get(socket, 'parser')
}
