// Runs in the master: has each worker run its own release's copy of the command. pnpm and Yarn's Plug'n'Play start the
// command by a path that depends on its version and its peers', and which the next release may therefore lack.
import nodeCluster from 'node:cluster'
import { join, resolve } from 'node:path'
import type { Cluster } from '../contract'
import { ancestorsOf, realPathOf } from '../kit/origin'
import { plugAndPlayPath } from '../kit/plug-and-play'
import type { App } from './file'

const IN_PACKAGE = join('dist', 'cli', 'main.js')

export function followReleases(cluster: Cluster, app: App): void {
  const entry = process.argv[1] as string
  const appFile = 'file' in app ? app.file : resolve('package.json')
  if (process.versions.pnp) {
    // reload follows the app's path in place of the command's. Its hook runs before this one.
    nodeCluster.settings.exec = appFile
    cluster.beforeFork((fork) => {
      fork.entry = plugAndPlayPath(fork.entry, IN_PACKAGE) ?? entry
    })
  } else if (entry.includes('pnpm')) {
    // pnpm links each package into node_modules. That link is looked for first above a path that has kept its symlinks.
    const starts = realPathOf(entry) === entry ? [appFile, entry] : [entry, appFile]
    const folders = starts.flatMap(ancestorsOf).filter((folder) => !folder.includes('node_modules'))
    const links = folders.flatMap((folder) => ['thronged', 'throng'].map((name) => join(folder, 'node_modules', name)))
    const paths = links.map((link) => join(link, IN_PACKAGE))
    nodeCluster.settings.exec = paths.find((path) => realPathOf(path) === realPathOf(entry)) ?? entry
  }
}
