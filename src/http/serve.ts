import nodeCluster from 'node:cluster'
import { once } from 'node:events'
import type { Server as HttpServer, RequestListener } from 'node:http'
import { Server, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Cluster, Duration } from '../contract'
import { builtin } from '../kit/builtin'
import { LONGEST_TIMER } from '../kit/clock'
import { spareDescriptors } from '../kit/descriptors'
import { optionsOf } from '../kit/known-options'
import { processLog } from '../kit/log'
import { duration, integer, invalid, text } from '../kit/readers'
import { ownSlot } from '../kit/slot'
import { stopTimes } from '../launcher/times'
import { Connections } from '../traffic/connections'
import { isStale, type ListenAddress, readAddress, removeIfStale } from './address'

export interface ServeOptions {
  /**
   * A port, the path of a Unix socket, `{ fd }` or a handle. A path must contain `/` or `.sock`. Default: systemd's
   * first socket, else `PORT`, else 8080.
   */
  listen?: number | string | { fd: number } | object | undefined
  /** Default: every interface. */
  host?: string | undefined
  /** How many connections the kernel queues. Default: 511, or on an inherited socket the kernel's most. */
  backlog?: number | string | undefined
  /** A connection that is inactive for this long is closed. Default: the server's own setting. */
  timeout?: Duration | undefined
}

/**
 * A worker function that resolves to the listening server. Given as `master` too, it has the master serve, which needs
 * direct sockets. Nothing supervises the master: a crash there ends the cluster, and a reload leaves its code as it
 * was.
 */
export type Serving<S> = (idOrCluster?: number | Cluster) => Promise<S>

/** Names the master's descriptor of a socket on which the master serves too. */
const SHARED_VARIABLE = 'THRONGED_SERVE_FD'
/** For about a minute, the other slots wait for slot 0 to remove a stale socket file. */
const STALE = { retries: 1200, pause: 50 }

const MOST_BACKLOG = 2 ** 31 - 1

let made = 0

/** Makes a worker function from an `http`, `https` or `net` server. */
export function serve<S extends Server>(app: S, options?: ServeOptions): Serving<S>
/** Makes a worker function from a request handler, such as an Express app. */
export function serve(app: RequestListener, options?: ServeOptions): Serving<HttpServer>
export function serve(app: Server | RequestListener, options?: ServeOptions): Serving<Server> {
  if (typeof app !== 'function' && !(app instanceof Server))
    throw invalid('the app for serve()', 'a server or a request handler', app)
  const given = optionsOf('serve', options, ['listen', 'host', 'backlog', 'timeout'])
  const address = readAddress(given.listen)
  const host = text('serve host', given.host)
  // Node cannot listen without setting it. systemd asks for as much as the kernel allows, and so does this.
  const backlog =
    integer('serve backlog', given.backlog, 1, MOST_BACKLOG) ?? ('fd' in address ? MOST_BACKLOG : undefined)
  const timeout = duration('serve timeout', given.timeout)
  // Master and workers run the same file, so they count alike.
  const variable = `${SHARED_VARIABLE}_${++made}`
  // Workers may lack the right to remove the file. If this fails, listening reports what is in the way.
  const tidied = nodeCluster.isPrimary && 'path' in address && removeIfStale(address.path).catch(() => {})

  return async (idOrCluster) => {
    if (typeof given.host === 'string' && !host) processLog().once('serve host is empty, so every interface is served')
    const server = typeof app === 'function' ? builtin('http').createServer(app) : app
    if (timeout !== undefined) closeInactive(server, timeout > LONGEST_TIMER ? 0 : timeout)
    const listen = (at: ListenAddress): Promise<unknown> =>
      once(
        'handle' in at ? server.listen(at.handle, backlog) : server.listen({ ...at, host, backlog }, backlog),
        'listening',
      )
    const masters = nodeCluster.isWorker && process.env[variable]
    await tidied
    if (masters) await listen({ fd: Number(masters) })
    else if ('path' in address) await listenPastStaleFile(address.path, () => listen(address))
    else await listen(address)
    if (typeof idOrCluster === 'object') process.env[variable] = String(serveInMaster(idOrCluster, server))
    return server
  }
}

function closeInactive(server: Server, timeout: number): void {
  if ('timeout' in server) server.timeout = timeout
  else server.on('connection', (socket: Socket) => socket.setTimeout(timeout, () => socket.destroy()))
}

/** Slot 0 alone removes the file: two workers could each find it stale, and one remove the other's new socket. */
async function listenPastStaleFile(path: string, listen: () => Promise<unknown>): Promise<unknown> {
  for (let retries = STALE.retries; retries > 0; retries--) {
    try {
      return await listen()
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error
      if (!(await isStale(path))) break
      await (nodeCluster.isWorker && ownSlot() > 0 ? sleep(STALE.pause) : removeIfStale(path))
    }
  }
  return listen()
}

/** Drains the master's server as a worker's would be. Returns the descriptor that workers listen on. */
function serveInMaster(cluster: Cluster, server: Server): number {
  const connections = new Connections()
  let drained: Promise<void> | undefined
  server.maxConnections ??= spareDescriptors()
  connections.watch(server)
  cluster.once('stopping', () => {
    connections.beginDrain([server])
    server.close()
    drained = connections.closeIdleUntil(() => connections.count === 0, stopTimes(cluster.grace).linger)
  })
  cluster.onStop(() => drained)
  return cluster.share(server)
}
