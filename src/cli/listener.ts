// Who listens on the app's port, the app or the command: what the workers so far have shown, kept by the master.
import type { Cluster } from '../contract'

export const LISTENER_CHANNEL = 'command.listener'
export const LISTENER_VARIABLE = 'THRONGED_LISTENER'

export interface Listener {
  by: 'app' | 'command'
  /** Null for every interface. Missing where it did not listen on the app's port. */
  host?: string | null | undefined
  /** Of two workers that ask for different hosts at the same moment, the later one may be the one that gets the port. */
  isBound?: boolean
}

export interface History {
  /** Who first took the port. All must ask for that same socket, or they would find the address in use. */
  first?: Listener | undefined
  /** Who listened in the latest worker. */
  last?: Listener['by'] | undefined
  /** Whether that worker ran this same code, and not that of before a reload. */
  sameCode?: boolean
}

/** A worker says `waiting` while it is not known who will listen. */
export type ListenerNews = Listener | 'waiting'

export function keepHistory(cluster: Cluster): void {
  const channel = cluster.channel<ListenerNews, History>(LISTENER_CHANNEL)
  const releases = new Map<number, unknown>()
  let latest: unknown
  let history: History = {}
  let shownBy: unknown
  cluster.beforeFork((fork) => {
    // Only a reload's successors have a tag, which is the same for all of one reload.
    latest = fork.tag ?? latest
    const release = latest
    fork.env[LISTENER_VARIABLE] = JSON.stringify({ ...history, sameCode: release === shownBy })
    fork.onStart(({ id }) => releases.set(id, release))
  })
  cluster.on('exit', ({ id }) => releases.delete(id))
  channel.on((news, { id }) => {
    if (news === 'waiting') return
    const isFirst = news.host !== undefined && (!history.first || (news.isBound && !history.first.isBound))
    history = { first: isFirst ? news : history.first, last: news.by }
    shownBy = releases.get(id)
    for (const worker of cluster.workers()) if (worker.state !== 'stopping') void channel.send(worker, history)
  })
}
