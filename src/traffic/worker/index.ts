// Runs in a worker: follows its servers, and drains them when the launcher says so.

import { onFatalError } from '../../kit/exit'
import type { WorkerTraffic } from '../../launcher/attachment'
import type { Config } from '../../launcher/options'
import type { StopTimes } from '../../launcher/times'
import { toWorker } from '../../protocol'
import { readKeepAlive } from '../keep-alive'
import { followBoot } from './boot'
import { beginDrain } from './drain'
import { explainInUse, Servers } from './servers'

export function attachToWorker({ options, log }: Config, id: number, times: StopTimes): WorkerTraffic {
  const servers = new Servers(readKeepAlive(options), log)
  const { connections } = servers
  toWorker.on(process, 'shed', ({ count }) => connections.lastResponses.shed(count))
  onFatalError(explainInUse)

  return {
    onServer: (listener) => servers.onServer(listener),
    keepConnections() {
      servers.sheds = false
    },
    connections: () => connections.count + servers.unplaced,
    boot: (main) => followBoot(servers, main),
    beginDrain: () => beginDrain(servers, times, log, id),
  }
}
