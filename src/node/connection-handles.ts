// Moves connections between processes. They travel as bare handles: a `Socket` would start to read on arrival, and
// take bytes that belong to the next process.
import type { SendHandle } from 'node:child_process'
import { type Server, Socket, type SocketConstructorOpts } from 'node:net'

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

/** A socket for a connection from another process, counted as the server's own so that `close()` waits for it. */
export function adoptedSocket(server: Server, handle: SendHandle, pauseOnCreate: boolean): Socket {
  const counted = server as Server & { _connections: number; allowHalfOpen: boolean }
  counted._connections++
  return Object.assign(socketFrom(handle, { allowHalfOpen: counted.allowHalfOpen, pauseOnCreate }), {
    server,
    _server: server,
  })
}

/** Has a server hand over its connections unread from now on. Returns whether the app had asked for that itself. */
export function acceptPaused(server: Server): boolean {
  const asked = Boolean(Reflect.get(server, 'pauseOnConnect'))
  Object.assign(server, { pauseOnConnect: true })
  return asked
}

/** Whether a value is a socket or a server, which `listen()` takes for the handle inside it. */
export function wrapsHandle(value: object): boolean {
  return '_handle' in value
}
