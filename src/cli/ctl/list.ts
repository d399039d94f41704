// What `throngctl list` shows.
import { askStatus } from './client'
import { discover, filesOf, type Master } from './discover'
import { type ListedCluster, readySlots } from './display'
import { Failure } from './failure'

export async function listClusters(): Promise<ListedCluster[]> {
  const { masters, unsafe } = await discover()
  if (unsafe && masters.length === 0) throw new Failure(`${unsafe}, so no socket in it can be trusted`)
  return Promise.all(masters.map(describe))
}

async function describe(master: Master): Promise<ListedCluster> {
  const { pid, folders, socket, otherUser, failure } = master
  const status = failure ? undefined : await askStatus(socket).catch(() => undefined)
  return {
    pid,
    folder: folders[0] ?? null,
    files: filesOf(master),
    workers: status ? readySlots(status) : null,
    count: status?.count ?? null,
    uptime: status?.uptime ?? null,
    socket,
    owner: otherUser ?? null,
  }
}
