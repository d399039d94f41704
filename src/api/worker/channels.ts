// Runs in a worker: its end of the plugins' channels.
import type { SendHandle } from 'node:child_process'
import type { Self, WorkerChannel } from '../../contract'
import { toMaster, toWorker } from '../../protocol'

/** `leaving` counts the sockets that wait for their turn to be sent, and would be lost with this process. */
export function pluginChannels(): { channel: Self['channel']; leaving(): number } {
  let leaving = 0
  type Listener = (body: unknown, handle?: SendHandle) => void
  const channels = new Map<string, { listeners: Listener[]; unheard: Parameters<Listener>[] }>()
  const named = (name: string): { listeners: Listener[]; unheard: Parameters<Listener>[] } => {
    const entry = channels.get(name) ?? { listeners: [], unheard: [] }
    channels.set(name, entry)
    return entry
  }
  toWorker.on(process, 'plugin', (message, handle) => {
    const { listeners, unheard } = named(message.name)
    if (listeners.length === 0) unheard.push([message.body, handle])
    for (const listener of listeners) listener(message.body, handle)
  })
  const channel = <Incoming, Outgoing>(name: string): WorkerChannel<Incoming, Outgoing> => ({
    send(body, handle) {
      const sent = toMaster.send(process, { type: 'plugin', name, body }, handle)
      if (!handle) return sent
      leaving++
      return sent.finally(() => leaving--)
    },
    on(listener) {
      const { listeners, unheard } = named(name)
      listeners.push(listener as Listener)
      for (const message of unheard.splice(0)) (listener as Listener)(...message)
    },
  })
  return { channel, leaving: () => leaving }
}
