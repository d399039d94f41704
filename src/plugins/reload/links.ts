// Runs in the master: the symlinks to its release that it was not told of.
// Started inside a link with no $PWD, as systemd does it, a process knows only the real folder. After the link is switched,
// a reload would start the old release again and call that a success.
import { lstatSync, readdirSync, statSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { attempt } from '../../kit/attempt'
import { readText } from '../../kit/files'
import { fileOfModule } from '../../kit/modules'
import { ancestorsOf, isInside, realPathOf } from '../../kit/origin'
import type { Paths } from './release'

/** How many folders, from the code's own upwards, are searched for links. */
const SEARCH_DEPTH = 6

interface Link {
  path: string
  /** The folder that it led to when the master started. */
  target: string
}

export class Links {
  private links: Link[]
  /** Whether throngctl has shown that `links` are the ones that deploys switch. */
  private isFollowing = false
  /** Of the entry file and the worker's module, when they were last put in service. */
  private versions: (string | undefined)[]

  constructor(private readonly paths: Paths) {
    const folders = ancestorsOf(dirname(paths.module ?? paths.entry)).slice(1, 1 + SEARCH_DEPTH)
    this.links = folders.flatMap(linksIn).filter(({ target }) => isFixedTo(paths, target))
    this.versions = versionsOf(paths)
  }

  /**
   * The paths that lead to the release that the operator means. `from` are the folders that throngctl was run in: a link
   * is followed only if it now leads to one of them. Throws where there is another release, and no such proof.
   */
  resolve(from: readonly string[]): Paths {
    const { paths } = this
    const switched = this.links.filter((link) => destinationOf(link) !== link.target)
    const confirmed = (this.isFollowing ? this.links : switched).filter((link) => isConfirmed(link, from))
    if (confirmed.length > 0) {
      this.links = confirmed
      this.isFollowing = true
    }
    // Several may have been switched together, such as `current` and `latest`. Once they part, proof is needed again.
    if (this.isFollowing && new Set(this.links.map(destinationOf)).size === 1)
      return through(this.links[0] as Link, paths)
    // Files that were overwritten in place are the new release, wherever a link leads.
    const isOverwritten =
      !this.isFollowing && versionsOf(paths).some((version, index) => version && version !== this.versions[index])
    const other = isOverwritten
      ? undefined
      : (switched[0] ?? from.map((folder) => this.otherRelease(folder)).find(Boolean))
    if (!other) return paths
    const entry = isLink(other.path) ? through(other, paths).entry : undefined
    throw new Error(
      `${other.path} holds another release, but the master was started in ${other.target} and knows no link from there; ` +
        `start it by the full path through the link${entry && entry !== paths.entry ? `, as node ${entry}` : ''}, ` +
        'or with PWD set to the link',
    )
  }

  /** Called when the files now on disk have become the release that serves. */
  accept(): void {
    this.versions = versionsOf(this.paths)
  }

  /** For a link that is too far away to be found: a folder beside the master's, which is a link's target or the same package. */
  private otherRelease(path: string): Link | undefined {
    const { paths } = this
    const real = realPathOf(path)
    const code = paths.module ?? paths.entry
    const target = ancestorsOf(dirname(code)).find((folder) => real && dirname(folder) === dirname(real))
    if (!real || !target || target === real || !isFixedTo(paths, target)) return undefined
    const name = packageNameIn(target)
    const isSameApp = name === packageNameIn(real) && (name !== undefined || isLink(path))
    return isSameApp && fileOfModule(join(real, relative(target, code))) ? { path, target } : undefined
  }
}

function destinationOf({ path, target }: Link): string {
  return realPathOf(path) ?? target
}

/** Whether throngctl was run where the link now leads. A link that has gone over to another app proves nothing. */
function isConfirmed(link: Link, from: readonly string[]): boolean {
  const destination = destinationOf(link)
  const name = packageNameIn(link.target)
  if (name !== undefined && name !== packageNameIn(destination)) return false
  return from.some((folder) => isInside(realPathOf(folder) ?? folder, destination))
}

function linksIn(folder: string): Link[] {
  const entries = attempt(() => readdirSync(folder, { withFileTypes: true })) ?? []
  return entries.flatMap((entry) => {
    const path = join(folder, entry.name)
    const target = entry.isSymbolicLink() ? realPathOf(path) : undefined
    return target ? { path, target } : []
  })
}

/** Whether the code is in `folder`, and no path gets there through a link, which a reload would follow anyway. */
function isFixedTo({ cwd, entry, module = entry }: Paths, folder: string): boolean {
  const isLinked = (path: string): boolean => !isInside(path, folder) && isInside(realPathOf(path) ?? path, folder)
  return isInside(dirname(module), folder) && ![cwd, dirname(entry)].some(isLinked)
}

function through({ path: link, target }: Link, { cwd, entry, module }: Paths): Paths {
  const move = (path: string): string => (isInside(path, target) ? join(link, relative(target, path)) : path)
  return { cwd: move(cwd), entry: move(entry), module: module && move(module) }
}

/** Text that changes when a file is written or replaced. Undefined for one that is gone. */
function versionsOf({ entry, module = entry }: Paths): (string | undefined)[] {
  const stats = [entry, module].map((path) => attempt(() => statSync(fileOfModule(path) ?? path)))
  return stats.map((file) => file && `${file.ino}:${file.mtimeMs}`)
}

function isLink(path: string): boolean {
  return attempt(() => lstatSync(path).isSymbolicLink()) ?? false
}

function packageNameIn(folder: string): unknown {
  return attempt(() => JSON.parse(readText(join(folder, 'package.json'))).name)
}
