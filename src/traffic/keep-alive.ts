// The `keepAlive` option: how long HTTP servers keep an idle connection open.
import { builtin } from '../kit/builtin'
import { LONGEST_TIMER } from '../kit/clock'
import { duration, given } from '../kit/readers'

/** Longer than the 90 s for which Heroku's router keeps an idle connection. */
const HEROKU_KEEP_ALIVE = 95_000

export function readKeepAlive(options: Record<string, unknown>): number | undefined {
  const keepAlive = given(options.keepAlive) ?? (given(process.env.DYNO) ? HEROKU_KEEP_ALIVE : false)
  return keepAlive === false ? undefined : duration('keepAlive', keepAlive)
}

/** Sets the time-out of a server whose app left it alone. */
export function applyKeepAlive(server: { keepAliveTimeout: unknown }, keepAlive: number): void {
  const untouched = builtin('http').createServer().keepAliveTimeout
  // Node adds a second to the time-out, and reads 0 as none.
  if (server.keepAliveTimeout === untouched) server.keepAliveTimeout = keepAlive > LONGEST_TIMER - 1000 ? 0 : keepAlive
}
