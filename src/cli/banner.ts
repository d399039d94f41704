// Runs in the master: the one line that says the cluster has started.
import nodeCluster, { type Address } from 'node:cluster'
import type { Cluster } from '../contract'
import { after } from '../kit/clock'
import { oneLine } from '../kit/log'
import { LISTENER_CHANNEL, type PortReport } from './port-history'

/** An app can be ready before it listens. One that has not listened by now may never do so. */
const ADDRESS_WAIT = 2000

export function printWhenStarted(cluster: Cluster, reloadSignal: string | undefined): void {
  let isDeciding = false
  const started = new Promise<void>((resolve) => cluster.once('started', resolve))
  const address = new Promise<Address | undefined>((resolve) => {
    cluster.channel<PortReport>(LISTENER_CHANNEL).on((report) => {
      isDeciding ||= report === 'waiting'
      if (report === 'nobody') resolve(undefined)
    })
    nodeCluster.once('listening', (_worker, listening) => resolve(listening))
    void started.then(() => after(ADDRESS_WAIT, () => isDeciding || resolve(undefined)))
  })
  void Promise.all([address, started]).then(([at]) => {
    const workers = `${cluster.count} worker${cluster.count === 1 ? '' : 's'}`
    const where = at ? `on ${describe(at)}` : 'started, not listening yet'
    const how = reloadSignal ? `kill -${reloadSignal.slice(3)} ${process.pid}` : 'throngctl reload'
    console.log(oneLine(`thronged: ${workers} ${where}; reload with: ${how}`))
  })
}

function describe({ address, port, addressType }: Address): string {
  if (addressType === -1) return address
  if (!port) return 'an inherited socket'
  if (!address) return `port ${port}`
  return addressType === 6 ? `[${address}]:${port}` : `${address}:${port}`
}
