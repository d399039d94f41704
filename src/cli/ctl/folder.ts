// The folder that throngctl runs in, and which app it belongs to.

import { existsSync, readdirSync, statSync } from 'node:fs'
import { basename, dirname, isAbsolute, join, resolve, sep } from 'node:path'
import { attempt } from '../../kit/attempt'
import { ancestorsOf, realPathOf } from '../../kit/origin'
import type { Hello } from '../../plugins/control/protocol'

const STICKY_BIT = 0o1000

/**
 * The current folder, by way of the symlinks in the shell's PWD. Undefined if the folder has been deleted. A program
 * that starts throngctl in another folder passes its own PWD on, so PWD counts only if it leads here.
 */
export function currentFolder(): string | undefined {
  const real = attempt(() => realPathOf(process.cwd()))
  const { PWD } = process.env
  return real && PWD && isAbsolute(PWD) && realPathOf(resolve(PWD)) === real ? resolve(PWD) : real
}

/**
 * Whether `folder` may be some app's: it holds scripts, or there is a package.json in it or above it. A wrong yes is
 * harmless, since throngctl then asks for --pid.
 */
export function mayBeAnApp(folder: string): boolean {
  return realFoldersAt(folder).some((real) => packageOf(real) !== undefined || hasScripts(real))
}

/** Whether the master was started in `folder`, or runs the code that is there. */
export function isFolderOf({ folders, entry, releases = [], links = [] }: Hello, folder: string): boolean {
  // A symlink that led to the master's folder at its start counts only if throngctl was run through it, since it may
  // lead to another app by now.
  if (links.includes(join(realPathOf(dirname(folder)) ?? '', basename(folder)))) return true
  // Under the thronged command the entry is in node_modules, which several apps may share.
  const entryFolder = entry && !entry.split(sep).includes('node_modules') ? [dirname(entry)] : []
  const codeFolders = [...entryFolder, ...releases].flatMap((path) => realPathOf(path) ?? [])
  return realFoldersAt(folder).some(
    (here) => folders.map(realPathOf).includes(here) || codeFolders.some((code) => holdsCode(here, code)),
  )
}

/** Whether `folder` is another one beside that in which the master was started, as the next release is. */
export function isBesideFolderOf(master: Hello, folder: string): boolean {
  const [real, started] = [realPathOf(folder), master.folders.at(-1)]
  return !!real && !!started && dirname(real) === dirname(started) && !isFolderOf(master, folder)
}

/** Whether `here` is the folder of the code, the root of its package, or a folder below it in the same package. */
function holdsCode(here: string, code: string): boolean {
  const root = packageOf(code)
  if (here === code || here === root) return true
  return root !== undefined && packageOf(here) === root && here.startsWith(join(code, sep))
}

/** The real path of `folder`, and that of its `current` link, where a deploy keeps one. */
function realFoldersAt(folder: string): string[] {
  return [folder, join(folder, 'current')].flatMap((path) => realPathOf(path) ?? [])
}

/** The nearest folder with a package.json, from `folder` upwards. */
function packageOf(folder: string): string | undefined {
  return ancestorsOf(folder).find((each) => existsSync(join(each, 'package.json')))
}

/** Scripts in a folder that all users share, such as /tmp, do not count. */
function hasScripts(folder: string): boolean {
  const names = attempt(() => (statSync(folder).mode & STICKY_BIT ? [] : readdirSync(folder))) ?? []
  return names.some((name) => /^[^.].*\.[cm]?[jt]s$/.test(name))
}
