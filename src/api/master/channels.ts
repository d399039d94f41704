// Runs in the master: what apps and plugins in the workers say to it.
import { EventEmitter } from 'node:events'
import type { Cluster, MasterChannel } from '../../contract'
import type { Supervisor } from '../../launcher/master/supervisor'
import type { Config } from '../../launcher/options'
import { toMaster } from '../../protocol'

export function pluginChannels({ log, stopSignal }: Config, supervisor: Supervisor): Cluster['channel'] {
  const channels = new EventEmitter().setMaxListeners(0)
  supervisor.onFork = (child, worker) => {
    toMaster.on(worker.process, 'warning', ({ text }) => log.once(text))
    toMaster.on(worker.process, 'plugin', ({ name, body }, handle) =>
      channels.emit(`:${name}`, body, child.info, handle),
    )
    // As apps that were written for pm2 or recluster say these.
    worker.on('message', (message: 'ready' | { cmd?: unknown } | null) => {
      if (message === 'ready' || message?.cmd === 'ready') child.readiness?.add({ declared: true })
      else if (message?.cmd === 'disconnect' && child.state !== 'stopping') {
        void child.send({ type: 'stop', cause: 'retire', signal: stopSignal })
        child.leave('leave')
      }
    })
  }
  return <Incoming, Outgoing>(name: string): MasterChannel<Incoming, Outgoing> => ({
    send: async (worker, body, handle) =>
      supervisor.find(worker.id)?.send({ type: 'plugin', name, body }, handle) ?? false,
    on: (listener) => void channels.on(`:${name}`, listener),
  })
}
