// Makes a response the last of its HTTP/1 connection.
import type { ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { delayClose } from '../node/http-state'

/**
 * Says `Connection: close`, and calls `onOverruled` if the app changed or removed that, so that the connection stays.
 * It adds no property to a response or, as a rule, a socket: a second shape of either slows every later request down.
 */
export function askToClose(response: ServerResponse, socket: Socket, onOverruled: () => void): void {
  response.setHeader('Connection', 'close').prependOnceListener('finish', () => {
    const { req: request } = response
    if (!/\bclose\b/i.test(String(response.getHeader('Connection')))) onOverruled()
    // Closing while the request's body still arrives would reset the connection, and the response with it.
    else if (!request.complete) delayClose(socket, (close) => request.once('end', close).resume())
  })
}

/** Keeps the app from changing or removing the header, as proxies and error handlers do. */
export function insistOnClose(response: ServerResponse): void {
  const { setHeader, appendHeader, removeHeader } = response
  const isOurs = (name: string): boolean => /^connection$/i.test(name)
  response.setHeader = (name, value) => setHeader.call(response, name, isOurs(name) ? 'close' : value)
  response.appendHeader = (name, value) => (isOurs(name) ? response : appendHeader.call(response, name, value))
  response.removeHeader = (name) => (isOurs(name) ? undefined : removeHeader.call(response, name))
}
