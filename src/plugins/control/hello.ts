// Runs in the master: what it tells throngctl about itself, so that throngctl can choose the right cluster.
import { dirname } from 'node:path'
import type { Cluster } from '../../contract'
import { isCommand } from '../../kit/advice'
import { linksIn, originOf } from '../../kit/origin'
import type { Hello } from './protocol'
import { reloaderOf } from './status'

/** How many folders of earlier releases are remembered, for a shell that has stayed in one. */
const MAX_RELEASES = 100

/** Follows the cluster from now on, and returns what describes it. */
export function trackHello(cluster: Cluster): () => Hello {
  const entry = process.argv[1] ?? ''
  const folders = [originOf(process.cwd(), entry).cwd, process.cwd()]
  const links = linksTo(process.cwd())
  let releases: string[] = []
  let stopping = false
  let workerFile: string | undefined
  cluster.beforeFork(({ module }) => {
    workerFile ??= module
  })
  cluster.on('fork', (worker) => {
    const folder = reloaderOf(cluster)?.releases.of(worker)?.folder
    if (folder) releases = [folder, ...releases.filter((other) => other !== folder)].slice(0, MAX_RELEASES)
  })
  cluster.on('stopping', () => {
    stopping = true
  })
  // Under the command, the entry file is thronged's own.
  const files = (): string[] => [isCommand() ? undefined : entry, workerFile].flatMap((file) => file || [])
  return () => ({ pid: process.pid, entry, folders, releases, stopping, links, files: files(), revision: 3 })
}

/** The symlinks to `folder` that are beside it or one level up, as `current` is to `releases/42`. */
function linksTo(folder: string): string[] {
  const nearby = [dirname(folder), dirname(dirname(folder))].flatMap(linksIn)
  return nearby.filter(({ target }) => target === folder).map(({ path }) => path)
}
