// Runs in the master: takes the workers' batches to the adaptor and to Prometheus.
import type { Cluster } from '../../contract'
import { now } from '../../kit/clock'
import { loadModule } from '../../kit/modules'
import { invalid } from '../../kit/readers'
import { Feed } from './feed'
import { servePrometheus } from './prometheus'
import { type Adaptor, type Batch, CHANNEL, type Settings } from './protocol'

const WARNING_PAUSE = 10_000

export async function collect(cluster: Cluster, { adaptor, port, host }: Settings): Promise<void> {
  const loaded = typeof adaptor === 'string' ? await loadModule(adaptor) : adaptor
  if (adaptor && typeof loaded !== 'function')
    throw invalid('metrics adaptor', 'a module that exports a function', adaptor)
  const feed = adaptor ? new Feed(loaded as Adaptor, cluster.log) : undefined
  const prometheus = port === undefined ? undefined : await servePrometheus(cluster, { port, host })

  const dropped = { total: 0, told: 0, toldAt: -Infinity }
  const tellDropped = (): void => {
    if (dropped.total === dropped.told) return
    cluster.log.warn(`metrics has dropped ${dropped.total} records so far, since the adaptor or the master is too slow`)
    Object.assign(dropped, { told: dropped.total, toldAt: now() })
  }
  cluster.channel<Batch>(CHANNEL).on((batch, worker) => {
    const lost = batch.dropped + (feed?.offer(worker.pid, batch) === false ? batch.count : 0)
    prometheus?.(batch, worker, lost)
    dropped.total += lost
    if (now() - dropped.toldAt > WARNING_PAUSE) tellDropped()
  })
  cluster.onStop(async () => {
    dropped.total += (await feed?.finish()) ?? 0
    tellDropped()
  })
}
