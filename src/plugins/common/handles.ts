// Moves connections between processes. They travel as bare handles: a `Socket` would start to read on arrival, and
// take bytes that belong to the next process.
import type { SendHandle } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { connect, createServer, Socket, type SocketConstructorOpts } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

export type Handle = SendHandle & { close(): void }

export function handleOf(socket: Socket): Handle {
  return Reflect.get(socket, '_handle')
}

export function socketFrom(
  handle: SendHandle,
  options: { allowHalfOpen?: boolean; pauseOnCreate?: boolean } = {},
): Socket {
  return new Socket({ ...options, handle, readable: true, writable: true } as SocketConstructorOpts)
}

/** Has a paused socket read as a fresh one would. Unlike `resume()`, it loses nothing before the first listener. */
export function unpause(socket: Socket): void {
  Object.assign(socket, { readableFlowing: null }).read(0)
}

/** Sends `socket` with `send`, and closes this process's copy of it. */
export async function giveAway(socket: Socket, send: (handle: Handle) => Promise<boolean>): Promise<void> {
  socket.on('error', () => {})
  await send(handleOf(socket))
  socket.destroy()
}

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
