// Finds the masters that run on this machine.

import { readdirSync } from 'node:fs'
import { basename, join } from 'node:path'
import { attempt } from '../../kit/attempt'
import { readText } from '../../kit/files'
import { realPathOf } from '../../kit/origin'
import { parentFolders, removeStaleSockets, socketFolderIn, socketsIn, whyUnsafe } from '../../plugins/control/paths'
import type { Hello } from '../../plugins/control/protocol'
import { ask } from './client'
import { EXIT, Failure } from './failure'

/** A master answers `hello` at once, unless its event loop is blocked. */
export const HELLO_TIMEOUT = 3000

export interface Master extends Hello {
  socket: string
  /** Whose it is, if not this user's. Only root can reach such a master. */
  otherUser?: string | undefined
  /** Why it gave no `hello`. Only its pid is known then. */
  failure?: Failure
}

export interface Discovery {
  masters: Master[]
  /** Why a socket folder of this user's was not searched, if one was not. */
  unsafe: string | undefined
  /** The users whose socket folders this user may not read. */
  hiddenUsers: string[]
}

/** The files by which `--app` knows a cluster. */
export function filesOf({ entry, files }: Hello): string[] {
  return files ?? (entry ? [entry] : [])
}

/** Asks the master at `socket` who it is. */
export async function greet(socket: string, timeout = HELLO_TIMEOUT): Promise<Master> {
  const hello = (await ask(socket, { command: 'hello' }, { timeout })) as Hello | null
  const arePaths = (paths: unknown): boolean => Array.isArray(paths) && paths.every((path) => typeof path === 'string')
  if (
    !hello ||
    !Number.isInteger(hello.pid) ||
    ![[hello.entry], hello.folders, hello.releases ?? [], hello.links ?? [], hello.files ?? []].every(arePaths)
  )
    throw new Failure(`what listens at ${socket} is no master of thronged's`)
  return { ...hello, socket }
}

/** Greets every master that this user can reach, or only those with `pid`. */
export async function discover(pid?: number, timeout = HELLO_TIMEOUT): Promise<Discovery> {
  const found: Discovery = { masters: [], unsafe: undefined, hiddenUsers: [] }

  async function add(socket: string, otherUser: string | undefined): Promise<void> {
    const socketPid = Number.parseInt(basename(socket), 10)
    if (pid !== undefined && socketPid !== pid) return
    const master = await greet(socket, timeout).catch(
      (failure: Failure): Master => ({ pid: socketPid, entry: '', folders: [], socket, failure }),
    )
    if (master.failure?.exitCode !== EXIT.noCluster) found.masters.push({ ...master, otherUser })
  }

  async function search(folder: string, otherUid?: number): Promise<void> {
    const otherUser = otherUid === undefined ? undefined : nameOfUser(otherUid)
    // A master that stops may remove its folder at any moment.
    const unsafe = attempt(() => whyUnsafe(folder, otherUid))
    if (unsafe) {
      if (!otherUser) found.unsafe ??= unsafe
    } else if (otherUser && process.geteuid?.() !== 0) found.hiddenUsers.push(otherUser)
    else {
      // Root deletes nothing in another user's folder, since that user could swap it for a symlink meanwhile.
      if (!otherUser) await removeStaleSockets(folder)
      await Promise.all(socketsIn(folder).map((socket) => add(socket, otherUser)))
    }
  }

  await Promise.all(
    foldersToSearch().flatMap((parent) => {
      const own = socketFolderIn(parent)
      const others = entriesOf(parent).filter((path) => path !== own && /^thronged-\d+$/.test(basename(path)))
      return [search(own), ...others.map((folder) => search(folder, Number(folder.split('-').at(-1))))]
    }),
  )
  found.masters.sort((one, other) => one.pid - other.pid)
  return found
}

/** Where a master with this environment would make its socket folder, and the runtime directories of systemd's units. */
function foldersToSearch(): string[] {
  const units = process.platform === 'linux' ? ['/run', process.env.XDG_RUNTIME_DIR ?? ''].flatMap(entriesOf) : []
  const byRealPath = new Map<string, string>()
  for (const folder of [...parentFolders(), ...units]) {
    const real = realPathOf(folder)
    if (real && !byRealPath.has(real)) byRealPath.set(real, folder)
  }
  return [...byRealPath.values()]
}

function entriesOf(folder: string): string[] {
  return (attempt(() => readdirSync(folder)) ?? []).map((name) => join(folder, name))
}

/** A user that systemd made for `DynamicUser=` is not in /etc/passwd, and is named by its uid. */
function nameOfUser(uid: number): string {
  const name = new RegExp(`^([^:\\n]+):[^:\\n]*:${uid}:`, 'm').exec(readText('/etc/passwd'))?.[1]
  return name ? `user ${name}` : `uid ${uid}`
}
