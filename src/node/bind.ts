// Runs in the master: listening sockets as bare handles, which can be held without accepting.
// Undocumented: `net._createServerHandle`, a server's `_handle`, and the methods of a handle.
import type { SendHandle } from 'node:child_process'
import net from 'node:net'
import { relative } from 'node:path'

/** What Node asks for when a server listens. A Unix socket has the port -1, and UDP a text as its `addressType`. */
export interface SocketQuery {
  address: string | null
  port: number | null
  addressType: number | string | null
  fd?: number
  flags?: number
  backlog?: number
  readableAll?: boolean
  writableAll?: boolean
}

export type BoundHandle = SendHandle & { readonly fd: number; close(): void }
type Internal = BoundHandle & { unref(): void; getsockname?(out: object): number; fchmod?(mode: number): number }
type CreateHandle = (...query: unknown[]) => Internal | number

const createHandle = (net as { _createServerHandle?: CreateHandle })._createServerHandle

/** Windows passes only some kinds of handle between processes. */
export function canHoldSockets(): boolean {
  return typeof createHandle === 'function' && process.platform !== 'win32'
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
