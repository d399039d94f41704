// Where masters put their sockets, and throngctl looks for them.

import { lstatSync, readdirSync, rmSync } from 'node:fs'
import { connect } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { attempt } from '../../kit/attempt'

/** On Windows the temporary folder is the user's own already. */
export function socketFolder(): string {
  return join(tmpdir(), `thronged-${process.geteuid?.() ?? 'control'}`)
}

/** On Windows the file only stands for a named pipe. */
export function addressOf(path: string): string {
  return process.platform === 'win32' && !path.startsWith('\\\\') ? `\\\\.\\pipe\\${path.replace(/\W/g, '-')}` : path
}

/** Why a folder cannot be trusted with a socket, if so. */
export function faultOf(folder: string): string | undefined {
  const stats = lstatSync(folder)
  if (!stats.isDirectory()) return `${folder} is a link or a file, not a folder`
  if (process.platform === 'win32') return undefined
  if (stats.uid !== process.geteuid?.()) return `${folder} belongs to another user`
  return stats.mode & 0o022 ? `other users can write to ${folder}` : undefined
}

/** Removes the socket if its master is dead, and resolves to whether it did. */
export async function removeIfDead(path: string): Promise<boolean> {
  const isRefused = (): Promise<boolean> =>
    new Promise((resolve) => {
      const probe = connect(addressOf(path), () => resolve(!probe.destroy()))
      probe.on('error', ({ code }: NodeJS.ErrnoException) => resolve(code === 'ECONNREFUSED' || code === 'ENOENT'))
    })
  const stats = lstatSync(path, { throwIfNoEntry: false })
  const isOurs = process.platform === 'win32' ? stats?.size === 0 : stats?.isSocket()
  // Twice, since a master that is starting has bound its socket an instant before it listens.
  if (!isOurs || !(await isRefused()) || !(await sleep(20).then(isRefused))) return false
  rmSync(path, { force: true })
  return true
}

/** The sockets of the masters that are alive. */
export async function liveSockets(folder: string): Promise<string[]> {
  const names = attempt(() => readdirSync(folder)) ?? []
  const paths = names.filter((name) => /^\d+-\w+\.sock$/.test(name)).map((name) => join(folder, name))
  const dead = await Promise.all(paths.map(removeIfDead))
  return paths.filter((_, index) => !dead[index])
}
