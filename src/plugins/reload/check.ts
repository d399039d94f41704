// Runs in a successor: tries its check until it passes, or the master gives up on it.
import type { Server } from 'node:net'
import type { Self } from '../../contract'
import { advice } from '../../kit/advice'
import { after, within } from '../../kit/clock'
import { textOf } from '../../kit/log'
import { type PrivateRequest, portOf, requestPrivately, speaksHttp } from '../../node/private-request'
import { type Check, type CheckFunction, type CheckResponse, readTarget, type Target } from './check-options'

/** Without a path, the check is the one in this worker's own options. A master of an earlier version sends the path alone. */
export type CheckOrder = Partial<Target>
export type CheckResult = { failure?: string | undefined }

export const CHECK_CHANNEL = 'reload.check'

/** The pause after a failure doubles between these. */
const PAUSE = { first: 50, longest: 1000 }
/** An attempt that has no result by then may still pass, but the next one begins. */
const ATTEMPT_TIMEOUT = 5000
/** For the body that a check function gets. */
const BODY_LIMIT = 16 * 2 ** 20

export function answerChecks(self: Self, own: Check | undefined): void {
  const channel = self.channel<CheckOrder, CheckResult>(CHECK_CHANNEL)
  const servers = new Set<Server>()
  // With no listener for `close`, which recluster.ts would take for the app's.
  self.onServer((server) => {
    for (const known of servers) if (!known.listening) servers.delete(known)
    servers.add(server)
  })

  channel.on(async (order) => {
    const check = order.path === undefined ? own : { method: 'GET', headers: {}, ...order, path: order.path }
    let passed = false
    const attemptOnce = async (): Promise<void> => {
      const failure = await failureOf(check).catch((error) => textOf(error).slice(0, 500))
      if (!passed) void channel.send({ failure })
      passed ||= failure === undefined
    }
    for (let pause = PAUSE.first; !passed && !self.signal.aborted; pause = Math.min(2 * pause, PAUSE.longest)) {
      await within(ATTEMPT_TIMEOUT, attemptOnce())
      if (!passed) await new Promise<void>((resolve) => after(pause, resolve))
    }
  })

  async function failureOf(check: Check | undefined): Promise<string | undefined> {
    if (check === undefined) return 'the new code gives reload() no check, which needs a restart'
    if (typeof check === 'function') return failureOfFunction(check)
    const responses = await Promise.all(serversFor(servers, check).map((server) => ask(server, check)))
    return failureOfResponses(check, responses)
  }

  async function failureOfFunction(check: CheckFunction): Promise<string | undefined> {
    const targets = new Map<unknown, Target>()
    const result = await check(self, async (given) => {
      const target = readTarget("a check's request", given)
      const response = await ask(serversFor(servers, target)[0] as Server, { ...target, bodyLimit: BODY_LIMIT })
      targets.set(response, target)
      return response
    })
    // Otherwise `(self, request) => request('/health')` would pass whatever the answer.
    const target = targets.get(result)
    if (target) return failureOfResponses(target, [result as CheckResponse])
    return result === false ? 'the function returned false' : undefined
  }
}

/** At least one, in the order in which they listened. A plain TCP server may hand its connections to an HTTP server. */
function serversFor(servers: Set<Server>, { port }: Target): Server[] {
  const open = [...servers].filter((server) => server.listening && (port === undefined || portOf(server) === port))
  if (open.length === 0) throw new Error(`no HTTP server listens${port === undefined ? '' : ` on port ${port}`}`)
  return open.some(speaksHttp) ? open.filter(speaksHttp) : open
}

/**
 * A server that expects a PROXY line closes a connection that has none, or takes the request's first line for it and
 * then cannot parse the rest. In neither case has the app seen the request, so it is sent again after such a line.
 */
async function ask(server: Server, request: PrivateRequest): Promise<CheckResponse> {
  const plain = requestPrivately(server, request)
  if (
    await plain.then(
      (response) => !isParseError(response),
      (error) => !isClosedUnanswered(error),
    )
  )
    return plain
  const proxyLine = `PROXY TCP4 127.0.0.1 127.0.0.1 1 ${portOf(server) ?? 1}\r\n`
  return requestPrivately(server, request, proxyLine).then(
    (response) => (isParseError(response) ? plain : response),
    () => plain,
  )
}

/** What Node itself answers to text that is not HTTP. */
function isParseError({ status, headers }: CheckResponse): boolean {
  return status === 400 && Object.keys(headers).join() === 'connection'
}

function isClosedUnanswered(error: unknown): boolean {
  return /socket hang up|closed with no answer/.test(textOf(error))
}

/** One server must answer 2xx. Another, such as one that only redirects, need not know the path, but must not fail. */
function failureOfResponses({ method, path }: Target, responses: CheckResponse[]): string | undefined {
  const statuses = responses.map(({ status }) => status)
  const highest = Math.max(...statuses)
  if (highest < 500 && statuses.some((status) => status >= 200 && status < 300)) return undefined
  const remedy = advice("restart once you have set the check's headers", 'restart with a --check path that does not')
  const hint = highest < 500 ? ` (if the app wants a host, HTTPS or a password, ${remedy})` : ''
  // The query may hold a secret.
  return `${method} ${path.split('?')[0]} answered ${highest}${hint}`
}
