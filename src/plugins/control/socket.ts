// Runs in the master: opens the socket where only its own user can reach it.

import { once } from 'node:events'
import { chmodSync, mkdirSync, realpathSync, rmdirSync, rmSync, writeFileSync } from 'node:fs'
import type { Server } from 'node:net'
import { dirname, join } from 'node:path'
import { attempt } from '../../kit/attempt'
import { addressOf, faultOf, liveSockets, removeIfDead, socketFolder } from './place'

/** Linux allows a few more, and Node 20 cuts a longer path short without a word. */
const LONGEST_PATH = 103

/** A place that could be used, but must not be. */
export class Unsafe extends Error {}

/** Resolves to what closes the server and removes its traces. */
export async function listenPrivately(server: Server, chosen: string | undefined): Promise<() => void> {
  const path = chosen ?? join(socketFolder(), `${process.pid}-${Math.random().toString(36).slice(2, 8)}.sock`)
  const isPipe = process.platform === 'win32' && addressOf(path) === path
  const folder = dirname(path)
  if (process.platform !== 'win32' && Buffer.byteLength(path) > LONGEST_PATH) {
    throw new Error(`${path} is longer than the ${LONGEST_PATH} bytes that a socket's path may have`)
  }
  if (chosen && !isPipe) await removeIfDead(path)
  for (let tries = 3; ; tries--) {
    try {
      if (!isPipe) prepare(folder, chosen !== undefined)
      await listen(server, path)
      break
    } catch (error) {
      // A master that stops removes the folder if it is empty. libuv reports a missing one as EACCES.
      if (tries === 1 || !/^(ENOENT|EACCES)$/.test(Object(error).code)) throw error
    }
  }
  if (process.platform === 'win32' && !isPipe) writeFileSync(path, '')
  if (!chosen) void liveSockets(folder).catch(() => {})
  return () => {
    if (!server.listening) return
    server.close()
    if (process.platform === 'win32' && !isPipe) attempt(() => rmSync(path))
    if (!chosen) attempt(() => rmdirSync(folder))
  }
}

function prepare(folder: string, isChosen: boolean): void {
  try {
    mkdirSync(folder, { mode: 0o700, recursive: isChosen })
  } catch (error) {
    if (Object(error).code !== 'EEXIST') throw error
  }
  const fault = faultOf(isChosen ? realpathSync(folder) : folder)
  if (fault) throw new Unsafe(fault)
  if (!isChosen) chmodSync(folder, 0o700)
}

function listen(server: Server, path: string): Promise<unknown> {
  // The socket is made by this call, so it is never open to others, even in a chosen folder that they can enter.
  const mask = process.umask(0o177)
  try {
    return once(server.listen(addressOf(path)), 'listening')
  } finally {
    process.umask(mask)
  }
}
