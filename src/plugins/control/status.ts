// Runs in the master: what `throngctl status` shows.
import type { Cluster, WorkerInfo } from '../../contract'
import { now } from '../../kit/clock'
import { readText } from '../../kit/files'
import type { ReloadPlugin } from '../reload'
import { History } from './history'
import type { Figures, Status, WorkerStatus } from './protocol'
import type { WorkerTasks } from './workers'

/** The reload plugin's state, or undefined where `reload()` is not among the plugins. */
export function reloaderOf(cluster: Cluster): ReloadPlugin['reloader'] {
  return (cluster.plugins.find(({ name }) => name === 'reload') as ReloadPlugin | undefined)?.reloader
}

/** Follows the cluster from now on, and returns what reports on it. */
export function trackStatus(cluster: Cluster, tasks: WorkerTasks): () => Promise<Status> {
  const forkedAt = new Map<number, number>()
  const history = new History(cluster, () => reloaderOf(cluster)?.outcomes)
  cluster.on('fork', ({ id }) => forkedAt.set(id, now()))
  cluster.on('exit', ({ id }) => forkedAt.delete(id))

  function describe(worker: WorkerInfo, figures: Figures | undefined, wasReady: boolean): WorkerStatus {
    const release = reloaderOf(cluster)?.releases.of(worker)
    return {
      ...worker,
      state: !figures && wasReady && worker.state === 'ready' ? 'hung' : worker.state,
      uptime: Math.round(now() - (forkedAt.get(worker.id) ?? now())),
      restarts: history.restartsOf(worker.slot),
      // A worker of an earlier release does not count them.
      requests: null,
      ...(figures ?? { memory: residentMemoryOf(worker.pid), cpu: null, eventLoop: null, connections: null }),
      release: release?.folder ?? null,
      generation: release?.generation ?? null,
    }
  }

  return async () => {
    const asked = cluster.workers()
    const figures = await Promise.all(asked.map((worker) => tasks.figuresOf(worker)))
    const rows = cluster.workers().map((worker) => {
      const index = asked.findIndex(({ id }) => id === worker.id)
      return describe(worker, figures[index], asked[index]?.state === 'ready')
    })
    return {
      pid: process.pid,
      uptime: Math.round(now()),
      count: cluster.count,
      workers: rows.sort((one, other) => one.slot - other.slot),
      slots: cluster.slots().map(({ slot, worker, successor, nextTry = null }) => ({
        slot,
        state: rows.find(({ id }) => id === worker?.id)?.state ?? (nextTry ? 'waiting' : 'empty'),
        worker: worker?.id ?? null,
        successor: successor?.id ?? null,
        nextTry,
        restarts: history.restartsOf(slot),
      })),
      events: history.events(),
      lastCrash: history.lastCrash,
      lastReload: reloaderOf(cluster)?.last ?? null,
    }
  }
}

function residentMemoryOf(pid: number): number | null {
  return Number(/^VmRSS:\s+(\d+)/m.exec(readText(`/proc/${pid}/status`))?.[1]) * 1024 || null
}
