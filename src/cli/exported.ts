// Runs in a worker: makes a server of what a file exports.
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http'
import { Server } from 'node:net'
import { Readable } from 'node:stream'
import type { Log } from '../contract'
import { attempt } from '../kit/attempt'
import { stackOf } from '../kit/log'
import { pipeBody, respondWith } from '../kit/respond'

type Fetch = (request: Request, bindings: object) => Response | Promise<Response>

export interface Servable {
  /** Where the app has made one itself. */
  server?: Server
  /** A function that declares no parameter may be no handler, but what starts the app. */
  takesNoRequest?: boolean
  /** Not called until it is certain that the app is complete, since Fastify takes no route afterwards. */
  prepare(): Promise<Server | RequestListener>
}

export function servableOf(exported: unknown, log: Log): Servable | undefined {
  const app = Object(exported)
  const has = (method: string): boolean => typeof app[method] === 'function'
  if (exported instanceof Server) return { server: exported, prepare: async () => exported }
  if (typeof exported === 'function')
    return { takesNoRequest: exported.length === 0, prepare: async () => exported as RequestListener }
  const isFastify = has('ready') && has('listen') && app.server instanceof Server
  if (isFastify) return { server: app.server, prepare: () => app.ready().then(() => app.server) }
  const isKoa = has('callback') && has('listen')
  if (isKoa) return { prepare: async () => app.callback() }
  return has('fetch') ? { prepare: async () => listenerFor(app.fetch.bind(app), log) } : undefined
}

/** An error is as uncaught as any other handler's, and so is guard's to answer. */
function listenerFor(fetch: Fetch, log: Log): RequestListener {
  return async (incoming, outgoing) => {
    const request = attempt(() => requestOf(incoming, outgoing))
    if (!request) return respondWith(outgoing, 400)
    const response = await fetch(request, { incoming, outgoing })
    for (const [name, value] of response.headers) outgoing.appendHeader(name, value)
    outgoing.writeHead(response.status, response.statusText || undefined)
    // What the app has not read would block the connection's next request.
    outgoing.on('finish', () => incoming.removeAllListeners('readable').resume())
    if (!response.body || incoming.method === 'HEAD') return void outgoing.end()
    if (response.headers.get('content-type')?.startsWith('text/event-stream')) outgoing.flushHeaders()
    const body = Readable.fromWeb(response.body as never)
    // A client that has gone is no error.
    body.on('error', (error) => outgoing.destroyed || log.error('the body of a response failed', stackOf(error)))
    pipeBody(body, outgoing)
  }
}

function requestOf(incoming: IncomingMessage, outgoing: ServerResponse): Request {
  const { method = 'GET', url = '/', headersDistinct } = incoming
  const gone = new AbortController()
  outgoing.on('close', () => outgoing.writableFinished || gone.abort())
  // Taken apart from the path, so that a Host header cannot change which route is asked for.
  const { origin } = new URL(`http://${incoming.headers.host || 'localhost'}`)
  const headers = Object.entries(headersDistinct).flatMap(([name, values = []]) => values.map((value) => [name, value]))
  const body = method === 'GET' || method === 'HEAD' ? null : incoming.iterator({ destroyOnReturn: false })
  return new Request(url.startsWith('/') ? origin + url : url, {
    method,
    headers,
    body,
    duplex: 'half',
    signal: gone.signal,
  })
}
