// Runs in the master: the control socket, which only the master's own user and root can reach.

import { once } from 'node:events'
import { chmodSync, existsSync, lstatSync, mkdirSync, realpathSync, rmdirSync, rmSync, writeFileSync } from 'node:fs'
import type { Server } from 'node:net'
import { dirname, join, sep } from 'node:path'
import { attempt, codeOf } from '../../kit/attempt'
import { every } from '../../kit/clock'
import {
  isNamedPipe,
  MAX_PATH_BYTES,
  newSocketName,
  parentFolders,
  removeStaleSocket,
  removeStaleSockets,
  socketFolderIn,
  whyUnsafe,
  withAddress,
} from './paths'

/** How often the master checks that its socket still exists. */
const CHECK_INTERVAL = 1000

/** The socket's folder is writable, but another user could put a socket of their own there. */
export class UnsafeFolderError extends Error {}

export class ControlSocket {
  /** Where the server listens, or listened last. */
  private path: string | undefined
  private isClosed = false
  private readonly startFolder = process.cwd()

  constructor(
    private readonly server: Server,
    /** The `socket` option. */
    private readonly chosenPath: string | undefined,
  ) {}

  /** Listens at the chosen path, or else in the first socket folder that can be used. */
  async open(): Promise<void> {
    if (this.chosenPath) return this.openChosen(this.chosenPath)
    const errors: unknown[] = []
    for (const folder of parentFolders().map(socketFolderIn)) {
      try {
        await this.listen(join(folder, newSocketName()))
        return void removeStaleSockets(folder)
      } catch (error) {
        errors.push(error)
      }
    }
    throw errors[0]
  }

  /** Opens the socket again whenever it has been deleted, as by a cleaner of /tmp. `onError` is told once an outage. */
  reopenWhenDeleted(onError: (error: Error) => void): void {
    let isReported = false
    let isOpening = false
    every(CHECK_INTERVAL, async () => {
      if (this.isClosed || isOpening || !this.isDeleted()) return
      isOpening = true
      // Callers that are connected stay so.
      this.server.close()
      try {
        await this.open()
        isReported = false
      } catch (error) {
        if (!isReported && !this.isClosed) onError(error as Error)
        isReported = true
      }
      isOpening = false
    })
  }

  /** Stops listening, and removes the socket. It may be called twice. */
  close(): void {
    const { path, server } = this
    this.isClosed = true
    if (!path || !server.listening) return
    // Node removes only the address that it bound, which is not `path` on Windows or under a long TMPDIR.
    if (!isNamedPipe(path)) attempt(() => rmSync(path))
    server.close()
    if (!this.chosenPath) attempt(() => rmdirSync(dirname(path)))
  }

  private isDeleted(): boolean {
    const { path } = this
    if (!path || isNamedPipe(path)) return false
    return !this.server.listening || codeOf(() => lstatSync(path)) === 'ENOENT'
  }

  private async openChosen(path: string): Promise<void> {
    if (process.platform !== 'win32' && Buffer.byteLength(path) > MAX_PATH_BYTES) {
      throw new Error(`${path} is longer than the ${MAX_PATH_BYTES} bytes that a socket's path may have`)
    }
    // Making the socket's folder would bring back a release's folder that a deploy has pruned.
    if (path.startsWith(join(this.startFolder, sep)) && !existsSync(this.startFolder)) {
      throw new Error(`${path} was in a folder that has been deleted`)
    }
    if (!isNamedPipe(path)) await removeStaleSocket(path)
    await this.listen(path)
  }

  private async listen(path: string): Promise<void> {
    for (let triesLeft = 2; !this.isClosed; triesLeft--) {
      try {
        if (!isNamedPipe(path)) makeFolder(dirname(path), this.chosenPath !== undefined)
        await withAddress(path, (address) => listenPrivately(this.server, address))
        this.path = path
        if (process.platform === 'win32' && !isNamedPipe(path)) writeFileSync(path, '')
        return
      } catch (error) {
        // Another master removes the empty folder as it stops. libuv reports a missing folder as EACCES.
        if (triesLeft === 0 || !/^(ENOENT|EACCES)$/.test(Object(error).code)) throw error
      }
    }
  }
}

function makeFolder(folder: string, isChosen: boolean): void {
  try {
    mkdirSync(folder, { mode: 0o700, recursive: isChosen })
  } catch (error) {
    if (Object(error).code !== 'EEXIST') throw error
  }
  const reason = whyUnsafe(isChosen ? realpathSync(folder) : folder)
  if (reason) throw new UnsafeFolderError(reason)
  if (!isChosen) chmodSync(folder, 0o700)
}

function listenPrivately(server: Server, address: string): Promise<unknown> {
  // With this umask the socket is private from its first instant, even in a chosen folder that others can enter.
  const umask = process.umask(0o177)
  try {
    return once(server.listen(address), 'listening')
  } finally {
    process.umask(umask)
  }
}
