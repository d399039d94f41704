// A small HTTP server on a port of its own.
import { once } from 'node:events'
import { createServer, type Server, type ServerResponse } from 'node:http'
import type { AddressInfo, Socket } from 'node:net'
import type { Log } from '../contract'
import { stackOf } from './log'
import { respondWith } from './respond'

/** Past this many, the one that has gone longest without a request is closed, so that a new probe always gets in. */
const MOST_CONNECTIONS = 128
/** Past this many unanswered requests in all, which takes pipelining, the connection with the most is closed. */
const MOST_REQUESTS = 1024
/** A connection on which nothing moves for this long is closed. */
const IDLE_TIMEOUT = 30_000

/** Serves `routes` until `host` has stopped, without ever keeping the process alive. */
export async function serveEndpoint(
  host: { log: Log; onStop(hook: () => unknown): void },
  owner: string,
  address: { port: number; host: string | undefined },
  routes: Record<`/${string}`, (response: ServerResponse) => unknown>,
): Promise<void> {
  const byPath = new Map(Object.entries(routes))
  const server = createServer(async (request, response) => {
    if (request.socket.destroyed) return
    const route = byPath.get(request.url?.replace(/\/?(\?.*)?$/, '') ?? '')
    try {
      await (route ? route(response) : respondWith(response, 404))
    } catch (error) {
      host.log.error(`${owner} could not answer`, stackOf(error))
      respondWith(response, 500)
    }
  })
  limitClients(server)
  await once(server.listen(address), 'listening').catch((error: Error) => {
    throw new Error(`thronged: ${owner} cannot listen (${error.message}); give it a free port`, { cause: error })
  })
  server.unref().on('error', (error) => host.log.warn(`${owner} could not accept a connection: ${error.message}`))
  host.onStop(() => server.close().closeAllConnections())
  host.log.info(`${owner} listens on port ${(server.address() as AddressInfo).port}`)
}

/** Keeps clients from using up the descriptors and the memory that the master needs to fork. */
function limitClients(server: Server): void {
  /** With the number of each one's unanswered requests, in the order of their last request. */
  const connections = new Map<Socket, { requests: number }>()
  const close = (socket: Socket | undefined): unknown => socket && connections.delete(socket.destroy())
  server.timeout = IDLE_TIMEOUT
  server.on('connection', (socket) => {
    connections.set(socket, { requests: 0 })
    socket.unref().once('close', () => connections.delete(socket))
    if (connections.size > MOST_CONNECTIONS) close(connections.keys().next().value)
  })
  server.prependListener('request', ({ socket }, response) => {
    const open = connections.get(socket)
    if (!open) return
    connections.delete(socket)
    connections.set(socket, open)
    open.requests++
    response.once('finish', () => open.requests--)
    if ([...connections.values()].reduce((sum, { requests }) => sum + requests, 0) > MOST_REQUESTS)
      close([...connections].sort(([, one], [, other]) => other.requests - one.requests)[0]?.[0])
  })
}
