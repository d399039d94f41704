// Shared by the master and throngctl: where control sockets are, and how to reach one.

import { lstatSync, mkdtempSync, readdirSync, rmdirSync, rmSync, symlinkSync, unlinkSync } from 'node:fs'
import { connect } from 'node:net'
import { tmpdir } from 'node:os'
import { basename, dirname, isAbsolute, join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { attempt } from '../../kit/attempt'

/** The limit of macOS. Linux allows a few bytes more, and Node 20 truncates a longer path without an error. */
export const MAX_PATH_BYTES = 103

/** The folders in which a master may make its socket folder, best first. */
export function parentFolders(): string[] {
  // systemd joins the folders of several RuntimeDirectory= settings with colons.
  const runtime = process.env.RUNTIME_DIRECTORY?.split(':')[0]
  return runtime && isAbsolute(runtime) ? [runtime, tmpdir()] : [tmpdir()]
}

/** This user's socket folder. Windows has no uid, and its temporary folder is the user's own already. */
export function socketFolderIn(parent: string): string {
  return resolve(parent, `thronged-${process.geteuid?.() ?? 'control'}`)
}

/** The random part keeps apart the masters of containers that share a folder, which may all be pid 1. */
export function newSocketName(): string {
  return `${process.pid}-${Math.random().toString(36).slice(2, 8)}.sock`
}

/** The paths of the masters' sockets in a socket folder, whether those masters are alive or not. */
export function socketsIn(folder: string): string[] {
  const names = attempt(() => readdirSync(folder)) ?? []
  return names.filter((name) => /^\d+-\w+\.sock$/.test(name)).map((name) => join(folder, name))
}

export function isNamedPipe(path: string): boolean {
  return process.platform === 'win32' && path.startsWith('\\\\')
}

/**
 * Calls `use` with the address for the socket at `path`, which must be bound or connected to before `use` returns.
 * On Windows the address is a named pipe, and the file at `path` is only a marker by which throngctl finds that pipe.
 */
export function withAddress<T>(path: string, use: (address: string) => T): T {
  if (process.platform === 'win32') return use(isNamedPipe(path) ? path : `\\\\.\\pipe\\${path.replace(/\W/g, '-')}`)
  if (Buffer.byteLength(path) <= MAX_PATH_BYTES) return use(path)
  // A long TMPDIR makes the path too long for an address, so the socket's folder is reached through a short symlink.
  const link = join(mkdtempSync('/tmp/thronged-link-'), 'to')
  try {
    symlinkSync(dirname(path), link)
    return use(join(link, basename(path)))
  } finally {
    attempt(() => unlinkSync(link))
    rmdirSync(dirname(link))
  }
}

/** Why someone other than the user `uid` could have put a socket in `folder`, or undefined if nobody could. */
export function whyUnsafe(folder: string, uid = process.geteuid?.()): string | undefined {
  const stats = lstatSync(folder)
  if (!stats.isDirectory()) return `${folder} is a link or a file, not a folder`
  if (process.platform === 'win32') return undefined
  if (stats.uid !== uid) return `${folder} belongs to another user`
  return stats.mode & 0o022 ? `other users can write to ${folder}` : undefined
}

/** Removes the socket at `path` if nothing listens on it, as after its master was killed. */
export async function removeStaleSocket(path: string): Promise<void> {
  const isRefused = (): Promise<boolean> =>
    new Promise((resolve) => {
      const probe = withAddress(path, (address) => connect(address, () => resolve(!probe.destroy())))
      probe.on('error', ({ code }: NodeJS.ErrnoException) => resolve(code === 'ECONNREFUSED' || code === 'ENOENT'))
    })
  const stats = lstatSync(path, { throwIfNoEntry: false })
  const isSocket = process.platform === 'win32' ? stats?.size === 0 : stats?.isSocket()
  // Probed twice, because a master that is starting binds its socket an instant before it listens on it.
  if (isSocket && (await isRefused()) && (await sleep(20).then(isRefused))) rmSync(path, { force: true })
}

/** Removes every stale socket in a socket folder. One that cannot be removed stays, and does no harm. */
export async function removeStaleSockets(folder: string): Promise<void> {
  await Promise.allSettled(socketsIn(folder).map(removeStaleSocket))
}
