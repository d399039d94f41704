// Runs in the master: refuses a reload that would start the old release again.
// A reload follows the symlinks in the paths that the master was started by. A master that was started inside a link with
// no $PWD, as systemd does it, has only real paths. It is pinned to its first release, wherever the link leads later.

import { statSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { advice } from '../../kit/advice'
import { attempt } from '../../kit/attempt'
import { readText } from '../../kit/files'
import { fileOfModule } from '../../kit/modules'
import { ancestorsOf, isInside, type Link, linksIn, realPathOf } from '../../kit/origin'
import type { Paths } from './release'

/** How many folders above the code's own are searched for links. */
const SEARCH_DEPTH = 6

export class UnfollowedLinks {
  /** The links that led to the master's release when it started, and that its paths do not go through. */
  private readonly links: Link[]
  /** Of the code that serves. */
  private fingerprint: string

  constructor(private readonly paths: Paths) {
    const folders = ancestorsOf(dirname(workerFileOf(paths))).slice(1, 1 + SEARCH_DEPTH)
    this.links = folders.flatMap(linksIn).filter(({ target }) => isPinnedTo(paths, target))
    this.fingerprint = fingerprintOf(paths)
  }

  /** Throws if one of the links has been switched, or if throngctl was run in another release. `from` are its folders. */
  refuseIfSwitched(from: readonly string[]): void {
    const { paths, links } = this
    // Files that were overwritten in place are the new release, wherever a link leads.
    if (fileOfModule(workerFileOf(paths)) && fingerprintOf(paths) !== this.fingerprint) return
    const switched = links.find(({ path, target }) => (realPathOf(path) ?? target) !== target)
    const other = switched ?? from.map((folder) => asOtherRelease(folder, paths)).find(Boolean)
    if (!other) return
    // Under Yarn's Plug'n'Play, plain `node` would not find the packages.
    const isExampleKnown =
      !process.versions.pnp && realPathOf(other.path) !== other.path && isInside(paths.entry, other.target)
    const example = isExampleKnown
      ? advice(`, as node ${join(other.path, relative(other.target, paths.entry))}`, '')
      : ''
    throw new Error(
      `${other.path} holds another release, but the master was started in ${other.target} and would reload that; ` +
        `start it by the full path through the link${example}, or with PWD set to the link`,
    )
  }

  /** Called when the files now on disk have become the release that serves. */
  accept(): void {
    this.fingerprint = fingerprintOf(this.paths)
  }
}

/** For a link too far away to be found: `path`, if it leads to a copy of the app beside the master's own release. */
function asOtherRelease(path: string, paths: Paths): Link | undefined {
  const real = realPathOf(path)
  const target = ancestorsOf(dirname(workerFileOf(paths))).find((folder) => real && dirname(folder) === dirname(real))
  if (!real || !target || target === real || !isPinnedTo(paths, target)) return undefined
  const name = packageNameIn(target)
  // Without a name, only a link shows that the two folders belong together.
  const isSameApp = name === packageNameIn(real) && (name !== undefined || path !== real)
  return isSameApp && fileOfModule(join(real, relative(target, workerFileOf(paths)))) ? { path, target } : undefined
}

/** Whether `folder` is a real folder that holds the code, and none of the master's paths gets there through a link. */
function isPinnedTo(paths: Paths, folder: string): boolean {
  const isLinked = (path: string): boolean => !isInside(path, folder) && isInside(realPathOf(path) ?? path, folder)
  const isReal = (realPathOf(folder) ?? folder) === folder
  return isReal && isInside(dirname(workerFileOf(paths)), folder) && ![paths.cwd, dirname(paths.entry)].some(isLinked)
}

/** The file that holds the worker's code. */
function workerFileOf({ entry, module = entry }: Paths): string {
  return module
}

/** Text that changes when the entry file or the worker's module is written or replaced. */
function fingerprintOf(paths: Paths): string {
  const stats = [paths.entry, workerFileOf(paths)].map((path) => attempt(() => statSync(fileOfModule(path) ?? path)))
  return stats.map((file) => `${file?.ino}:${file?.mtimeMs}`).join()
}

function packageNameIn(folder: string): unknown {
  return attempt(() => JSON.parse(readText(join(folder, 'package.json'))).name)
}
