// Runs in a worker: what a server file written for recluster expects of its launcher.
import type { Server } from 'node:net'
import type { Self } from '../../contract'
import { after } from '../../kit/clock'

/**
 * A server file written for recluster cleans up on a `disconnect` message, on its server's `close` event, or after it has
 * sent that message itself, and has no way to say when it is done. So it may run out of work, until half of grace has passed.
 */
export function retireAsReclusterDoes(self: Self): void {
  const servers = new Set<Server>()
  self.onServer((server) => servers.add(server.once('close', () => servers.delete(server))))
  let cleansUp = false
  let overdue: Promise<void> | undefined
  const { send } = process
  process.send = (message: { cmd?: unknown } | null, ...rest: unknown[]) => {
    cleansUp ||= message?.cmd === 'disconnect'
    return send !== undefined && Reflect.apply(send, process, [message, ...rest])
  }
  self.signal.addEventListener('abort', () => {
    if (self.signal.reason.cause !== 'retire') return
    // Beyond Node's own listener for messages, and this function's for `close`.
    cleansUp ||=
      process.listenerCount('message') > 1 || [...servers].some((server) => server.listenerCount('close') > 1)
    overdue = new Promise((resolve) => after(self.grace / 2, resolve))
    process.emit('message', { cmd: 'disconnect' }, undefined)
  })
  self.onStop(async () => {
    if (!cleansUp || !overdue) return
    process.channel?.unref()
    await Promise.race([overdue, new Promise((resolve) => process.once('beforeExit', resolve))])
    // The next hook may wait for the master.
    process.channel?.ref()
  })
}
