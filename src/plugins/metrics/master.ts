// Runs in the master: takes the workers' batches to the adaptor and to Prometheus.
import type { Cluster } from '../../contract'
import { now } from '../../kit/clock'
import { loadModule } from '../../kit/modules'
import { invalid } from '../../kit/readers'
import { AdaptorQueue } from './adaptor-queue'
import { servePrometheus } from './prometheus'
import { type Adaptor, METRICS_CHANNEL, type MetricsSettings, type RecordBatch } from './protocol'

const WARNING_PAUSE = 10_000

export async function collect(cluster: Cluster, { adaptor, port, host }: MetricsSettings): Promise<void> {
  const loaded = typeof adaptor === 'string' ? await loadModule(adaptor) : adaptor
  if (adaptor && typeof loaded !== 'function')
    throw invalid('metrics adaptor', 'a module that exports a function', adaptor)
  const queue = adaptor ? new AdaptorQueue(loaded as Adaptor, cluster.log) : undefined
  const prometheus = port === undefined ? undefined : await servePrometheus(cluster, { port, host })

  const dropped = { total: 0, warnedOf: 0, warnedAt: -Infinity }
  const warnOfDropped = (): void => {
    if (dropped.total === dropped.warnedOf) return
    cluster.log.warn(`metrics has dropped ${dropped.total} records so far, since the adaptor or the master is too slow`)
    Object.assign(dropped, { warnedOf: dropped.total, warnedAt: now() })
  }
  cluster.channel<RecordBatch>(METRICS_CHANNEL).on((batch, worker) => {
    const lost = batch.dropped + (queue?.offer(worker.pid, batch) === false ? batch.count : 0)
    prometheus?.(batch, worker, lost)
    dropped.total += lost
    if (now() - dropped.warnedAt > WARNING_PAUSE) warnOfDropped()
  })
  cluster.onStop(async () => {
    dropped.total += (await queue?.finish()) ?? 0
    warnOfDropped()
  })
}
