// Runs in a worker: its end of the plugins' channels.
import type { SendHandle } from 'node:child_process'
import type { Self, WorkerChannel } from '../../contract'
import { toMaster, toWorker } from '../../protocol'

type ChannelListener = (body: unknown, handle?: SendHandle) => void
/** Messages wait in `queue` until the channel has a listener. */
type Inbox = { listeners: ChannelListener[]; queue: Parameters<ChannelListener>[] }

/** `unsentSockets` counts those that wait for their turn to be sent, and would be lost with this process. */
export function pluginChannels(): { channel: Self['channel']; unsentSockets(): number } {
  const inboxes = new Map<string, Inbox>()
  let unsentSockets = 0

  function inboxOf(name: string): Inbox {
    const inbox = inboxes.get(name) ?? { listeners: [], queue: [] }
    inboxes.set(name, inbox)
    return inbox
  }

  toWorker.on(process, 'plugin', ({ name, body }, handle) => {
    const { listeners, queue } = inboxOf(name)
    if (listeners.length === 0) queue.push([body, handle])
    for (const listener of listeners) listener(body, handle)
  })

  const channel = <Incoming, Outgoing>(name: string): WorkerChannel<Incoming, Outgoing> => ({
    send(body, handle) {
      const sent = toMaster.send(process, { type: 'plugin', name, body }, handle)
      if (!handle) return sent
      unsentSockets++
      return sent.finally(() => unsentSockets--)
    },
    on(listener) {
      const { listeners, queue } = inboxOf(name)
      listeners.push(listener as ChannelListener)
      for (const message of queue.splice(0)) (listener as ChannelListener)(...message)
    },
  })
  return { channel, unsentSockets: () => unsentSockets }
}
