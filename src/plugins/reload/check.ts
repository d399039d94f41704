// Runs in a successor: tries its check until it passes, or the master gives up on it.
import type { Server } from 'node:net'
import type { Self } from '../../contract'
import { after, within } from '../../kit/clock'
import { textOf } from '../../kit/log'
import { requestPrivately, speaksHttp } from '../../node/private-request'

export type Check = string | ((self: Self) => unknown)
/** Without a path, the check is the function in this worker's own options. */
export type CheckOrder = { path?: string | undefined }
export type CheckResult = { failure?: string | undefined }

export const CHECK_CHANNEL = 'reload.check'

/** The pause after a failure doubles between these. */
const PAUSE = { first: 50, longest: 1000 }
/** An attempt that has no result by then may still pass, but the next one begins. */
const PATIENCE = 5000

export function answerChecks(self: Self, own: Check | undefined): void {
  const channel = self.channel<CheckOrder, CheckResult>(CHECK_CHANNEL)
  const servers = new Set<Server>()
  // With no listener for `close`, which recluster.ts would take for the app's cleanup.
  self.onServer((server) => {
    for (const known of servers) if (!known.listening) servers.delete(known)
    servers.add(server)
  })

  channel.on(async ({ path }) => {
    let passed = false
    const attemptOnce = async (): Promise<void> => {
      const failure = await failureOf(path ?? own).catch((error) => textOf(error).slice(0, 500))
      if (!passed) void channel.send({ failure })
      passed ||= failure === undefined
    }
    for (let pause = PAUSE.first; !passed && !self.signal.aborted; pause = Math.min(2 * pause, PAUSE.longest)) {
      await within(PATIENCE, attemptOnce())
      if (!passed) await new Promise<void>((resolve) => after(pause, resolve))
    }
  })

  async function failureOf(check: Check | undefined): Promise<string | undefined> {
    if (check === undefined) return 'the new code gives reload() no check, which needs a restart'
    if (typeof check === 'function') return (await check(self)) === false ? 'the function returned false' : undefined
    const open = [...servers].filter((server) => server.listening && speaksHttp(server))
    const statuses = await Promise.all(open.map((server) => requestPrivately(server, check)))
    return judge(check, statuses)
  }
}

/** One server must answer 2xx. Another, such as one that only redirects, need not know the path, but must not fail. */
export function judge(path: string, statuses: number[]): string | undefined {
  if (statuses.length === 0) return 'no HTTP server listens'
  const passes = statuses.some((status) => status >= 200 && status < 300) && Math.max(...statuses) < 500
  // The query may hold a secret.
  return passes ? undefined : `GET ${path.split('?')[0]} answered ${Math.max(...statuses)}`
}
