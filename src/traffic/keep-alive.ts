// The `keepAlive` option: how long HTTP servers keep an idle connection open.
import type { Server } from 'node:net'
import type { Log } from '../contract'
import { builtin } from '../kit/builtin'
import { LONGEST_TIMER } from '../kit/clock'
import { duration, given } from '../kit/readers'

/** Heroku's router keeps an idle connection this long, and fails a request if the server closes it sooner. */
const ROUTER_IDLE = 90_000
const HEROKU_KEEP_ALIVE = 95_000
/** Fastify sets this on every server, so it is no choice of the app's. */
const FASTIFY_DEFAULT = 72_000

export function readKeepAlive(options: Record<string, unknown>): number | undefined {
  const keepAlive = given(options.keepAlive) ?? (given(process.env.DYNO) ? HEROKU_KEEP_ALIVE : false)
  return keepAlive === false ? undefined : duration('keepAlive', keepAlive)
}

/** Sets the time-out of a server whose app left it alone. */
export function applyKeepAlive(server: Server, keepAlive: number, log: Log): void {
  if (!isHttp(server)) return
  const own = server.keepAliveTimeout
  if (own === builtin('http').createServer().keepAliveTimeout || (own === FASTIFY_DEFAULT && keepAlive > own)) {
    // Node adds a second to the time-out, and reads 0 as none.
    server.keepAliveTimeout = keepAlive > LONGEST_TIMER - 1000 ? 0 : keepAlive
  }
  if (!given(process.env.DYNO) || keepAlive <= ROUTER_IDLE) return
  // Apps often set it in their callback for listen().
  setImmediate(() => {
    const timeout = Number(server.keepAliveTimeout)
    if (timeout === 0 || timeout > ROUTER_IDLE) return
    log.once(
      `the app's keepAliveTimeout of ${timeout} ms is within the 90 s for which Heroku's router keeps a connection, ` +
        'which causes H13 errors; remove that setting, or set it to 95000',
    )
  })
}

export function isHttp(server: Server): server is Server & { keepAliveTimeout: unknown } {
  return 'keepAliveTimeout' in server
}
