// Runs in the master: listening sockets as bare handles, which can be kept open without accepting.
// Undocumented: `net._createServerHandle`, a server's `_handle`, the methods of a handle, and the messages by
// which a worker asks for a socket.
import type { SendHandle } from 'node:child_process'
import type { Worker } from 'node:cluster'
import net from 'node:net'
import { relative } from 'node:path'
import { sendAsNode } from './messages'
import { warnOfMissing } from './missing'
import { isNodeItself } from './runtime'
import type { SocketQuery } from './socket-query'

export type BoundHandle = SendHandle & { readonly fd: number; close(): void }
type Internal = BoundHandle & { unref(): void; getsockname?(out: object): number; fchmod?(mode: number): number }
type CreateHandle = (...query: unknown[]) => Internal | number

const createHandle = (net as { _createServerHandle?: CreateHandle })._createServerHandle

/** Windows passes only some kinds of handle between processes, and Bun and Deno only imitate Node's. */
export function canKeepSockets(): boolean {
  if (process.platform === 'win32' || !isNodeItself()) return false
  if (typeof createHandle !== 'function')
    warnOfMissing('net._createServerHandle', "Node's round-robin is used, and a port closes while no worker is up")
  return typeof createHandle === 'function'
}

export function handleOfServer(server: net.Server): BoundHandle | undefined {
  return (server as { _handle?: BoundHandle | null })._handle ?? undefined
}

/** Binds without listening, so this process never accepts. Returns an errno on failure. */
export function bindWithoutListening(query: SocketQuery): BoundHandle | number {
  const { address, port, addressType, fd, flags, readableAll, writableAll } = query
  // The path of a Unix socket has room for about 100 bytes.
  const shorter = port === -1 && address?.startsWith('/') ? relative('.', address) : address
  const path = shorter && address && shorter.length < address.length ? shorter : address
  const handle = (createHandle as CreateHandle)(path, port, addressType, fd, flags)
  if (typeof handle === 'number') return handle
  const mode = (readableAll ? 1 : 0) | (writableAll ? 2 : 0)
  // libuv keeps EADDRINUSE back until the socket is first used.
  const errno = handle.getsockname?.({}) || (mode && handle.fchmod?.(mode))
  if (errno) {
    handle.close()
    return errno
  }
  handle.unref()
  return handle
}

export interface LentSocket {
  key: string
  handle: BoundHandle
  tickets: unknown
}

/**
 * Sees each `listen()` that a worker puts to Node's own master, as one does that never calls throng(). Where `provide`
 * has a socket for it, the worker gets that one, and `onClose` hears when it lets go.
 */
export function watchNodeListens(
  worker: Worker,
  provide: (query: SocketQuery, index: number) => LentSocket | undefined,
  onClose: (key: string) => void,
): void {
  type Message = SocketQuery & {
    cmd: string
    act: string | undefined
    seq: number
    index: number
    key: string
    data: unknown
  }
  worker.process.prependListener('internalMessage', (message: Message) => {
    if (message.cmd !== 'NODE_CLUSTER') return
    if (message.act === 'close') onClose(message.key)
    const socket = message.act === 'queryServer' && provide(message, message.index)
    if (!socket) return
    // Node's own listener comes next, and passes over a message without an `act`.
    message.act = undefined
    const answer = { ack: message.seq, errno: 0, key: socket.key, data: socket.tickets ?? message.data }
    sendAsNode(worker.process, answer, socket.handle)
  })
}

/** Calls `listener` when a worker closes a UDP socket that it had from Node's master, which has no event for that. */
export function onUdpClose(worker: Worker, listener: () => void): void {
  worker.process.on('internalMessage', ({ cmd, act, key }: { cmd: string; act?: string; key?: string }) => {
    if (cmd === 'NODE_CLUSTER' && act === 'close' && /:udp[46]:/.test(String(key))) listener()
  })
}
