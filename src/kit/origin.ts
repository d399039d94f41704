// The paths by which this process was started. They lead to the current release, where the resolved ones may not.

import { readdirSync, realpathSync, statSync } from 'node:fs'
import { dirname, isAbsolute, join, relative, resolve } from 'node:path'
import { attempt, codeOf } from './attempt'

export interface Origin {
  cwd: string
  entry: string
}

/** Node knows only the folder that a link pointed to. The link itself shows in the shell's PWD, or in the entry's path. */
export function originOf(cwd: string, entry: string): Origin {
  const { PWD } = process.env
  if (PWD && PWD !== cwd && isAbsolute(PWD) && realPathOf(PWD) === cwd) {
    // Upwards too, for an entry beside the working directory.
    for (let [link, folder] = [PWD, cwd]; link !== folder && realPathOf(link) === folder; ) {
      if (isInside(entry, folder)) return { cwd: PWD, entry: join(link, relative(folder, entry)) }
      ;[link, folder] = [dirname(link), dirname(folder)]
    }
    return { cwd: PWD, entry }
  }
  for (let link = entry; link !== dirname(link); link = dirname(link)) {
    const folder = realPathOf(link)
    if (folder && isInside(cwd, folder)) return { cwd: join(link, relative(folder, cwd)), entry }
  }
  return { cwd, entry }
}

/**
 * Where a deploy has deleted the working directory, the paths that this process was started by may lead to the next
 * release. Undefined where a worker is to inherit the working directory, which it can even once that is deleted.
 */
export function originIfDeleted(origin: Origin, module: string | undefined): Origin | undefined {
  if (codeOf(() => realpathSync.native('.')) !== 'ENOENT') return undefined
  if (!isMissing(origin.cwd)) return origin
  // By their folders, since a file may be named without its extension.
  if (![origin.entry, module ?? origin.entry].map(dirname).some(isMissing)) return undefined
  throw new Error(`the folder ${origin.cwd} has been deleted; restart from the current release`)
}

/** Holds the path of the deleted working directory that a worker inherits, which Node can no longer tell. */
export const DELETED_FOLDER_VARIABLE = 'THRONGED_DELETED_FOLDER'

/** `path.resolve`, which also works in such a worker. */
export function absolutePath(path: string): string {
  return resolve(attempt(() => process.cwd()) ?? process.env[DELETED_FOLDER_VARIABLE] ?? '.', path)
}

export function realPathOf(path: string): string | undefined {
  return attempt(() => realpathSync(path))
}

export interface Link {
  path: string
  /** The real path that it led to when it was found. */
  target: string
}

/** The symlinks in `folder` that lead somewhere. */
export function linksIn(folder: string): Link[] {
  const entries = attempt(() => readdirSync(folder, { withFileTypes: true })) ?? []
  return entries.flatMap((entry) => {
    const path = join(folder, entry.name)
    const target = entry.isSymbolicLink() ? realPathOf(path) : undefined
    return target ? { path, target } : []
  })
}

/** Unlike `existsSync`, this does not throw for a path that `--permission` hides, and does not call it missing. */
export function isMissing(path: string): boolean {
  return /^(ENOENT|ENOTDIR)$/.test(codeOf(() => statSync(path)) ?? '')
}

/** The folder itself, and each one above it. */
export function ancestorsOf(folder: string): string[] {
  return dirname(folder) === folder ? [folder] : [folder, ...ancestorsOf(dirname(folder))]
}

/** Whether `path` is `folder` or lies below it, by their names alone. */
export function isInside(path: string, folder: string): boolean {
  const way = relative(folder, path)
  return !/^\.\.($|[/\\])/.test(way) && !isAbsolute(way)
}
