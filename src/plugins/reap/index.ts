import type { Cluster, Plugin, Self } from '../../contract'
import { afterPoll, within } from '../../kit/clock'
import { optionsOf } from '../../kit/known-options'
import { nameOf } from '../../kit/log'
import { type ChildReport, trackChildren } from './children'
import { Leftovers } from './leftovers'
import { processOf } from './processes'

/** From SIGTERM to SIGKILL. */
const GRACE = 2000
/** From SIGTERM to SIGKILL at a stop: less than the second that the master's onStop hooks are sure to get. */
const LAST_GRACE = 800

/**
 * Ends the processes that a dead worker left behind, such as a browser or ffmpeg: SIGTERM, and SIGKILL 2 s later, or
 * 0.8 s in a stop. One that is `detached`, and is `unref()`ed or has no pipes, is spared. One whose environment was
 * emptied, and whose parent has ended, is missed. Outside Linux it warns, and does nothing.
 */
export function reap(options?: Record<string, never>): Plugin {
  optionsOf('reap', options, [])
  const works = (): boolean => process.platform === 'linux' && processOf(process.pid)?.parent === process.ppid
  return {
    name: 'reap',
    master(cluster) {
      if (works()) reapAfterWorkers(cluster)
      else cluster.log.warn("reap() does nothing here, since it needs Linux's /proc")
    },
    worker(self) {
      if (works()) reportChildren(self)
    },
  }
}

/** Named after the master, so that a cluster inside a worker keeps the outer cluster's mark too. */
function markOf(masterPid: number): string {
  return `THRONGED_REAP_${masterPid}`
}

function reapAfterWorkers(cluster: Cluster): void {
  const name = markOf(process.pid)
  const byWorker = new Map<number, Leftovers>()
  const ending = new Map<Leftovers, Promise<unknown>>()
  const killAll = (): void => {
    for (const leftovers of ending.keys()) leftovers.kill()
  }

  cluster.beforeFork(({ env, onStart }) => {
    env[name] = `${Date.now()}-${Math.random().toString(36).slice(2)}`
    onStart(({ id }) => byWorker.set(id, new Leftovers(`${name}=${env[name]}`)))
  })
  cluster.channel<ChildReport>('reap').on((report, { id }) => note(byWorker.get(id), report))
  cluster.on('exit', (worker) => {
    const leftovers = byWorker.get(worker.id)
    if (!leftovers) return
    const end = async (): Promise<void> => {
      // The worker's last messages may be read after its exit.
      await afterPoll(1)
      byWorker.delete(worker.id)
      const count = await leftovers.end(GRACE)
      if (count > 0) cluster.log.info(`ended ${count} of the processes of ${nameOf(worker)}`)
      ending.delete(leftovers)
    }
    ending.set(leftovers, end())
  })
  cluster.onStop(async () => {
    // The last worker's `exit` event comes first.
    await afterPoll(1)
    if (!(await within(LAST_GRACE, Promise.all(ending.values())))) killAll()
  })
  process.on('exit', killAll)
}

function reportChildren(self: Self): void {
  const name = markOf(process.ppid)
  const channel = self.channel<never, ChildReport>('reap')
  const own = new Leftovers(`${name}=${process.env[name]}`)
  trackChildren((report) => {
    note(own, report)
    void channel.send(report)
  })
  // If the master has died, the worker has to end its own processes.
  self.onStop(() => process.connected || own.end(Math.min(LAST_GRACE, self.grace / 5)))
}

function note(leftovers: Leftovers | undefined, report: ChildReport): void {
  if (typeof report === 'number') leftovers?.known.delete(report)
  else leftovers?.known.set(report.pid, report)
}
