// Who listens on the app's port, the app or the command: the master keeps what earlier workers have reported.
import type { Cluster } from '../contract'

export const LISTENER_CHANNEL = 'command.listener'
export const LISTENER_VARIABLE = 'THRONGED_LISTENER'

export interface PortOwner {
  by: 'app' | 'command'
  /** Null for every interface. Missing where it did not listen on the app's port. */
  host?: string | null | undefined
  /** Of two workers that ask for different hosts at the same moment, the later one may be the one that gets the port. */
  isBound?: boolean
}

export interface PortHistory {
  /** Who first took the port. All must ask for that same socket, or they would find the address in use. */
  first?: PortOwner | undefined
  /** Who listened in the latest worker. */
  last?: PortOwner['by'] | undefined
  /** Whether that worker ran this same code, and not that of before a reload. */
  sameCode?: boolean
}

/** A worker says `waiting` while it is not known who will listen, and `nobody` if the command will not. */
export type PortReport = PortOwner | 'waiting' | 'nobody'

export function keepPortHistory(cluster: Cluster): void {
  const channel = cluster.channel<PortReport, PortHistory>(LISTENER_CHANNEL)
  const releases = new Map<number, unknown>()
  let latest: unknown
  let history: PortHistory = {}
  let reportedRelease: unknown
  cluster.beforeFork((fork) => {
    // Only a reload's successors have a tag, which is the same for all of one reload.
    latest = fork.tag ?? latest
    const release = latest
    fork.env[LISTENER_VARIABLE] = JSON.stringify({ ...history, sameCode: release === reportedRelease })
    fork.onStart(({ id }) => releases.set(id, release))
  })
  cluster.on('exit', ({ id }) => releases.delete(id))
  channel.on((report, { id }) => {
    if (typeof report === 'string') return
    const isFirst = report.host !== undefined && (!history.first || (report.isBound && !history.first.isBound))
    history = { first: isFirst ? report : history.first, last: report.by }
    reportedRelease = releases.get(id)
    for (const worker of cluster.workers()) if (worker.state !== 'stopping') void channel.send(worker, history)
  })
}
