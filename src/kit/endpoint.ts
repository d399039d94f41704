// A small HTTP server on a port of its own.
import { once } from 'node:events'
import { createServer, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Log } from '../contract'
import { stackOf } from './log'
import { respondWith } from './respond'

/** Serves `routes` until `host` has stopped, without ever keeping the process alive. */
export async function serveEndpoint(
  host: { log: Log; onStop(hook: () => unknown): void },
  owner: string,
  address: { port: number; host: string | undefined },
  routes: Record<`/${string}`, (response: ServerResponse) => unknown>,
): Promise<void> {
  const byPath = new Map(Object.entries(routes))
  const server = createServer(async (request, response) => {
    const route = byPath.get(request.url?.replace(/\/?(\?.*)?$/, '') ?? '')
    try {
      await (route ? route(response) : respondWith(response, 404))
    } catch (error) {
      host.log.error(`${owner} could not answer`, stackOf(error))
      respondWith(response, 500)
    }
  })
  server.on('connection', (socket) => socket.unref())
  await once(server.listen(address), 'listening').catch((error: Error) => {
    throw new Error(`thronged: ${owner} cannot listen (${error.message}); give it a free port`, { cause: error })
  })
  server.unref().on('error', (error) => host.log.warn(`${owner} could not accept a connection: ${error.message}`))
  host.onStop(() => server.close().closeAllConnections())
  host.log.info(`${owner} listens on port ${(server.address() as AddressInfo).port}`)
}
