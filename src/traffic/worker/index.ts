// Runs in a worker: joins its servers, their connections and the balance, for the launcher.
import cluster from 'node:cluster'
import { onExit } from '../../kit/exit'
import { flag } from '../../kit/readers'
import type { WorkerTraffic } from '../../launcher/attachment'
import type { Config } from '../../launcher/options'
import type { StopTimes } from '../../launcher/times'
import { SOCKETS_VARIABLE } from '../../protocol'
import { Connections } from '../connections'
import { applyKeepAlive, readKeepAlive } from '../keep-alive'
import { WorkerBalance } from './balance'
import { DirectSockets } from './direct-sockets'
import { beginDrain } from './drain'
import { reportInUse, Servers } from './servers'

const NO_DESCRIPTORS =
  'a worker has run out of file descriptors, and takes no connections until it has some again; ' +
  'look for a leak, or raise `ulimit -n`'

export function attachToWorker({ options, log }: Config, times: StopTimes): WorkerTraffic {
  const keepAlive = readKeepAlive(options)
  const isDirect = process.env[SOCKETS_VARIABLE] === 'direct'
  const direct = isDirect ? new DirectSockets(() => log.once(NO_DESCRIPTORS)) : undefined
  const connections: Connections = new Connections(() => {
    balance?.connectionsChanged()
    direct?.update()
  })
  const balance =
    direct && flag('balance', options.balance) !== false ? new WorkerBalance(connections, direct) : undefined
  const servers = new Servers(connections, direct)

  servers.onServer((server) => {
    balance?.addServer(server)
    if (keepAlive !== undefined) applyKeepAlive(server, keepAlive, log)
  })
  onExit((uncaught) => {
    reportInUse(uncaught?.error)
    const { overdue } = connections.abandoned
    if (overdue === 0) return
    log.warn(
      `worker ${cluster.worker?.id} stopped waiting for ${overdue} request${overdue === 1 ? '' : 's'} whose client had ` +
        'left; end the response even then, and await longer work in onStop',
    )
  })

  return {
    onServer: (listener) => servers.onServer(listener),
    keepConnections: () => balance?.turnOff(),
    connections: () => servers.connectionCount,
    requests: () => connections.requests().count,
    openRequests: () => connections.openRequests(),
    afterListens: (action) => servers.afterListens(action),
    beginDrain: (cause) => beginDrain(servers, cause, times),
  }
}
