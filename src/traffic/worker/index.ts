// Runs in a worker: follows its servers, and drains them when the launcher says so.
import type { Server } from 'node:net'
import type { WorkerTraffic } from '../../launcher/attachment'
import type { Config } from '../../launcher/options'
import type { StopTimes } from '../../launcher/times'
import { afterClose, listenHandleOf } from '../../node/listen'
import { keepTicksFast } from '../../node/ticks'
import { readKeepAlive } from '../keep-alive'
import { orders } from '../protocol'
import { explainInUse, Servers } from './servers'
import { stopAccepting } from './stop-accepting'

export function attachToWorker({ options, log }: Config, times: StopTimes): WorkerTraffic {
  const servers = new Servers(readKeepAlive(options), log)
  const { connections } = servers
  /** The servers that listened when notice was given. */
  let ending: Server[] | undefined
  const closeListeners: (() => void)[] = []

  const drain: WorkerTraffic['drain'] = (onAnswered) =>
    connections.drain(times.linger, onAnswered, () => servers.unplaced > 0)

  function onClose(): void {
    // After `close()` has returned, when the server no longer says that it listens.
    process.nextTick(() => {
      for (const listener of closeListeners) listener()
    })
  }

  /** The app may close a server before the drain begins, and then waits for its idle connections to go. */
  function closedEarly(server: Server): void {
    if (server.listening) return
    onClose()
    void drain()
  }

  // A socket that was asked for before the stop may arrive after it.
  servers.onServer((server) => ending && !servers.isForCleanup(server) && stopAccepting(server, onClose))
  orders.receive(process, (order) => order.type === 'shed' && connections.shed(order.count))
  keepTicksFast()

  return {
    onServer: (listener) => servers.onServer(listener),
    keepConnections() {
      servers.sheds = false
    },
    connections: () => connections.count + servers.unplaced,
    whenAnswered: (action) => servers.whenAnswered(action),
    explain: explainInUse,
    giveNotice() {
      ending = [...servers.listening]
      servers.beginStop()
      connections.endAll(ending)
      for (const server of ending) afterClose(listenHandleOf(server), () => process.nextTick(closedEarly, server))
    },
    async stopAccepting(emptyQueue) {
      await Promise.all((ending ?? []).map((server) => stopAccepting(server, onClose, emptyQueue ? times : undefined)))
    },
    drain,
    closeServers() {
      for (const server of ending ?? []) if (server.listening) server.close()
      return new Promise(setImmediate)
    },
    closeEndless: () => connections.closeEndless(),
    allowListen(allowed) {
      servers.cleaningUp = allowed
    },
    onClose: (listener) => void closeListeners.push(listener),
    servers: () => ({ had: ending?.length ?? 0, open: ending?.filter((server) => server.listening).length ?? 0 }),
  }
}
