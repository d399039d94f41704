// Moves connections between processes. They travel as bare handles: a `Socket` would start to read on arrival, and
// take bytes that belong to the next process.
// Undocumented: a socket's `_handle`, `_parent` and `_server`, its `handle` option, and a server's `_connections`.
import type { SendHandle } from 'node:child_process'
import { type Server, Socket, type SocketConstructorOpts } from 'node:net'
import type { Cluster, Self, WorkerInfo } from '../contract'
import { warnOfMissing } from './missing'

export type Handle = SendHandle & { close(): void; readStop(): void }

export function handleOf(socket: Socket): Handle {
  return Reflect.get(socket, '_handle')
}

/** Whether `socket` has a handle that can be sent. One that has been closed has none, and nor has an in-memory stream. */
export function canGiveAway(socket: Socket): boolean {
  if (socket instanceof Socket && !('_handle' in socket))
    warnOfMissing('socket._handle', 'sticky leaves a connection in the worker that accepted it')
  return Boolean(handleOf(socket))
}

/** The socket under a TLS socket, and any other socket itself. */
export function tcpSocketOf(socket: Socket): Socket {
  return (socket as (Socket & { _parent?: Socket }) | undefined)?._parent ?? socket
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

/**
 * Sends `socket` with `send`, and closes this process's copy once the receiver has acknowledged it: macOS loses a socket
 * that is closed sooner.
 */
async function giveAway(
  socket: Socket,
  send: (handle: Handle) => Promise<boolean>,
  sendEmpty: () => Promise<boolean>,
): Promise<void> {
  socket.on('error', () => {})
  const handle = handleOf(socket)
  // What arrives from now on is for the receiver to read.
  handle.readStop()
  // Node does not report the acknowledgement, but it holds the next message back until that has come.
  await Promise.all([send(handle), sendEmpty()])
  socket.destroy()
}

/** The channel of the empty message that follows each socket. A plugin's own may refuse a message that it does not know. */
const EMPTY_CHANNEL = 'after-socket'

/** Runs in a worker. `send` must send the handle to the master at once. */
export function giveToMaster(self: Self, socket: Socket, send: (handle: Handle) => Promise<boolean>): Promise<void> {
  return giveAway(socket, send, () => self.channel<never, null>(EMPTY_CHANNEL).send(null))
}

/** Runs in the master. `send` must send the handle at once to `worker`, which has called `expectSockets`. */
export function giveToWorker(
  cluster: Cluster,
  worker: WorkerInfo,
  socket: Socket,
  send: (handle: Handle) => Promise<boolean>,
): Promise<void> {
  return giveAway(socket, send, () => cluster.channel<never, null>(EMPTY_CHANNEL).send(worker, null))
}

/** Runs in a worker, which would otherwise keep each empty message for a listener to come. */
export function expectSockets(self: Self): void {
  self.channel(EMPTY_CHANNEL).on(() => {})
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
