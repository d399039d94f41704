// Runs in a worker: follows its servers, and drains them when the launcher says so.
import type { Server } from 'node:net'
import type { WorkerTraffic } from '../../launcher/attachment'
import type { Config } from '../../launcher/options'
import type { StopTimes } from '../../launcher/times'
import { keepTicksFast } from '../../node/ticks'
import { readKeepAlive } from '../keep-alive'
import { orders } from '../protocol'
import { stopAccepting, useDirectSockets } from './listen'
import { explainInUse, Servers } from './servers'

export function attachToWorker({ options, log }: Config, times: StopTimes): WorkerTraffic {
  const servers = new Servers(readKeepAlive(options), log)
  const { connections } = servers
  /** The servers that listened when notice was given. */
  let ending: Server[] | undefined

  // A socket that was asked for before the stop may arrive after it.
  servers.onServer((server) => ending && stopAccepting(server))
  orders.receive(process, (order) => order.type === 'shed' && connections.shed(order.count))
  useDirectSockets()
  keepTicksFast()

  return {
    onServer: (listener) => servers.onServer(listener),
    keepConnections() {
      servers.sheds = false
    },
    whenAnswered: (action) => servers.whenAnswered(action),
    explain: explainInUse,
    giveNotice() {
      ending = [...servers.listening]
      connections.endAll(ending)
    },
    async stopAccepting(emptyQueue) {
      await Promise.all((ending ?? []).map((server) => stopAccepting(server, emptyQueue ? times : undefined)))
    },
    drain: (onAnswered) => connections.drain(times.linger, onAnswered),
    closeServers() {
      for (const server of ending ?? []) if (server.listening) server.close()
      return new Promise(setImmediate)
    },
    onceClosed(action) {
      const check = (): unknown => ending?.some((server) => server.listening) || action()
      for (const server of ending ?? []) server.once('close', check)
      if (ending?.length) check()
    },
  }
}
