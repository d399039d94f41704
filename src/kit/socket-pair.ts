import { once } from 'node:events'
import { mkdtempSync, rmdirSync, unlinkSync } from 'node:fs'
import { connect, createServer, type Socket } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { attempt } from './attempt'

/** A socket's path may have 103 bytes on macOS, of which `/thronged-XXXXXX/pair` takes 21. */
const LONGEST_BASE = 82

function privateFolder(): string {
  const temporary = Buffer.byteLength(tmpdir()) <= LONGEST_BASE ? tmpdir() : '/tmp'
  // A container with a read-only file system often still has /dev/shm.
  for (const base of [temporary, '/dev/shm']) {
    const folder = attempt(() => mkdtempSync(join(base, 'thronged-')))
    if (folder) return folder
  }
  throw new Error(`neither ${temporary} nor /dev/shm can hold a socket; set TMPDIR to a short, writable path`)
}

/** Two paused sockets, joined to each other. Their address exists for an instant, in a folder of this user's alone. */
export async function socketPair(): Promise<[Socket, Socket]> {
  const folder = privateFolder()
  const path = join(folder, 'pair')
  const server = createServer({ pauseOnConnect: true })
  let near: Socket | undefined
  try {
    // Both calls act at once, so the folder is gone before anything can interrupt.
    server.listen(path)
    near = connect(path).pause()
    // A recursive removal would need a descriptor, and there may be none left.
    attempt(() => unlinkSync(path))
    rmdirSync(folder)
    const [[far]] = await Promise.all([once(server, 'connection'), once(near, 'connect')])
    return [near, far]
  } catch (error) {
    near?.destroy()
    throw error
  } finally {
    server.close()
  }
}
