// Runs in a worker: what a server file written for recluster expects of its launcher.
import type { Server } from 'node:net'
import type { Self } from '../../contract'
import { after, every } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import { StartedWork } from '../../node/started-work'

/** How often a retired worker looks whether the cleanup is done. */
const POLL_INTERVAL = 10

/**
 * A server file written for recluster cleans up on a `disconnect` message, on its server's `close` event, or after it has
 * sent that message itself, and has no way to say when it is done. So a retired worker waits for the work that is
 * started at those three moments, until half of grace has passed.
 */
export function retireAsReclusterDoes(self: Self): void {
  const servers = new Set<Server>()
  self.onServer((server) => servers.add(server.once('close', () => servers.delete(server))))
  let cleanup: StartedWork | undefined
  const beginCleanup = (): (() => void) => {
    cleanup ??= new StartedWork()
    return cleanup.begin()
  }
  const trackThisTick = (): void => process.nextTick(beginCleanup())
  const ended = deferred()
  let isRetired = false

  const { send } = process
  process.send = (message: { cmd?: unknown } | null, ...rest: unknown[]) => {
    const result = send !== undefined && Reflect.apply(send, process, [message, ...rest])
    if (message?.cmd === 'disconnect') trackThisTick()
    return result
  }

  self.signal.addEventListener('abort', () => {
    isRetired = self.signal.reason.cause === 'retire'
    if (!isRetired) return
    after(self.grace / 2, ended.resolve)
    // One listener is always there: ours for `close`, and Node's for messages. More means that the app listens.
    for (const server of servers)
      server.prependOnceListener('close', () => server.listenerCount('close') > 1 && trackThisTick())
    const endSpan = process.listenerCount('message') > 1 ? beginCleanup() : undefined
    try {
      process.emit('message', { cmd: 'disconnect' }, undefined)
    } finally {
      endSpan?.()
    }
  })

  self.onStop(async () => {
    if (!isRetired || !cleanup || cleanup.isDone) return
    const stopPolling = every(POLL_INTERVAL, () => cleanup?.isDone && ended.resolve())
    // Work that can never finish, such as a promise that nothing will settle, does not keep the process alive.
    process.channel?.unref()
    process.once('beforeExit', () => ended.resolve())
    await ended.promise
    stopPolling()
    // The next hook may wait for the master.
    process.channel?.ref()
  })
}
