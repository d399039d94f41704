import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { connect, createServer, type Socket } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** Two paused sockets, joined to each other. Their address exists for an instant, in a folder of this user's alone. */
export async function socketPair(): Promise<[Socket, Socket]> {
  const folder = mkdtempSync(join(tmpdir(), 'thronged-'))
  const path = process.platform === 'win32' ? join('\\\\?\\pipe', folder) : join(folder, 'pair')
  const server = createServer({ pauseOnConnect: true })
  let near: Socket | undefined
  try {
    // Both calls act at once, so the folder is gone before anything can interrupt.
    server.listen(path)
    near = connect(path).pause()
    rmSync(folder, { recursive: true })
    const [[far]] = await Promise.all([once(server, 'connection'), once(near, 'connect')])
    return [near, far]
  } catch (error) {
    near?.destroy()
    throw error
  } finally {
    server.close()
  }
}
