// Finds the response of a connection or stream that has closed, without any work for each request.
// Undocumented: a socket's `_httpMessage`, and the symbol under which an HTTP/2 stream holds its response.
import type { ServerResponse } from 'node:http'
import type { Http2ServerResponse, ServerHttp2Stream } from 'node:http2'
import type { Socket } from 'node:net'
import { symbolOn } from './symbols'

/** The response whose turn it is on an HTTP/1 connection. Node does not show the pipelined ones behind it. */
export function responseOn(socket: Socket): ServerResponse | null | undefined {
  return Reflect.get(socket, '_httpMessage')
}

/** The response that HTTP/2's compatibility API has made for a stream, until that API hears of the stream's close. */
export function responseOf(stream: ServerHttp2Stream): Http2ServerResponse | undefined {
  const key = symbolOn(stream, 'response')
  return key && Reflect.get(stream, key)
}
