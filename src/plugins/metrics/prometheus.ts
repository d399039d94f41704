// Runs in the master: every figure is kept here, so a worker that dies or hangs changes nothing about a scrape.
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Cluster, WorkerInfo } from '../../contract'
import { now } from '../../kit/clock'
import { serveEndpoint } from '../../kit/endpoint'
import { APP_CHANNEL, type Family } from './app'
import { loadClients } from './client'
import { type RecordBatch, recordsOf } from './protocol'
import { Totals } from './totals'

const LATENCY_BUCKETS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30]
/** A scrape shares the rendering of one that is still being answered, unless that began this long ago. */
const LONGEST_SHARING = 1000

/** Serves `/metrics`, and resolves to the function that counts a batch. */
export async function servePrometheus(
  cluster: Cluster,
  address: { port: number; host: string },
): Promise<(batch: RecordBatch, worker: WorkerInfo, dropped: number) => void> {
  const [{ Registry, Counter, Gauge, Histogram }] = loadClients()
  const registry = new Registry()
  const named = (
    name: string,
    help: string,
    ...labelNames: string[]
  ): ConstructorParameters<typeof Counter>[0] & { collect?: never } => ({
    name: `thronged_${name}`,
    help,
    labelNames,
    registers: [registry],
  })
  const workers = new Gauge(named('workers', 'Workers by state.', 'state'))
  const restarts = new Counter(named('restarts_total', 'Workers that ended while the cluster ran, by cause.', 'cause'))
  const requests = new Counter(named('requests_total', 'Requests answered, by status code.', 'status'))
  const latency = new Histogram({
    ...named('request_duration_seconds', 'Time to answer a request.'),
    buckets: LATENCY_BUCKETS,
  })
  const resident = new Gauge(named('resident_memory_bytes', "A worker's resident memory.", 'slot'))
  const heap = new Gauge(named('heap_used_bytes', "A worker's used heap.", 'slot'))
  const loopDelay = new Gauge(named('event_loop_delay_seconds', "A worker's longest delay in its last poll.", 'slot'))
  const droppedRecords = new Counter(named('dropped_records_total', 'Records dropped from a full queue.'))

  for (const cause of ['crash', 'leave', 'retire', 'kill']) restarts.inc({ cause }, 0)
  cluster.on('exit', ({ slot }, _code, _signal, cause) => {
    if (cause !== 'stop') restarts.inc({ cause })
    if (cluster.workers().some((worker) => worker.slot === slot)) return
    for (const gauge of [resident, heap, loopDelay]) gauge.remove({ slot })
  })

  const totals = new Totals(cluster.log.once)
  cluster.channel<Family[]>(APP_CHANNEL).on((families, { id }) => {
    // After its exit, what it had counted before is no longer known, and would be counted twice.
    if (cluster.workers().some((worker) => worker.id === id)) totals.note(id, families)
  })
  cluster.on('exit', ({ id }) => totals.forget(id))

  async function render(): Promise<Buffer> {
    // The scrapes that have arrived by now are read first, and so share this rendering.
    await nextTurn()
    const states = cluster.workers().map(({ state }) => state)
    for (const state of ['starting', 'ready', 'stopping'])
      workers.set({ state }, states.filter((one) => one === state).length)
    return Buffer.from((await registry.metrics()) + totals.text())
  }

  let latest: { body: Promise<Buffer>; began: number; scrapes: number } | undefined
  await serveEndpoint(cluster, 'metrics', address, {
    async '/metrics'(response) {
      if (!latest?.scrapes || now() - latest.began > LONGEST_SHARING)
        latest = { body: render(), began: now(), scrapes: 0 }
      const rendering = latest
      rendering.scrapes++
      response.once('close', () => rendering.scrapes--)
      const body = await rendering.body
      response.writeHead(200, { 'Content-Type': registry.contentType }).end(body)
    },
  })

  return (batch, { slot, state }, dropped) => {
    const byStatus = new Map<number, number>()
    for (const record of recordsOf(batch)) {
      if (Array.isArray(record)) {
        byStatus.set(record[2], (byStatus.get(record[2]) ?? 0) + 1)
        latency.observe(record[1] / 1e6)
      } else if (record.subtype === 'memory' && state !== 'stopping') {
        resident.set({ slot }, record.data.rss)
        heap.set({ slot }, record.data.heapUsed)
        loopDelay.set({ slot }, (batch.loopDelay ?? 0) / 1000)
      }
    }
    for (const [status, count] of byStatus) requests.inc({ status }, count)
    droppedRecords.inc(dropped)
  }
}
