// Runs in the master: the listening sockets, which outlive any one worker.
// The master's only use of Node's undocumented parts is here.
import type { SendHandle } from 'node:child_process'
import net from 'node:net'
import { relative } from 'node:path'
import type { SocketQuery, ToMaster } from '../channel'
import type { Child } from './child'

interface Handle {
  fd: number
  close(): void
  unref(): void
  getsockname?(out: object): number
  fchmod?(mode: number): number
}

interface Socket {
  handle: Handle
  users: Set<Child>
  /** A descriptor cannot be had again once it is closed, so it stays until the cluster stops. */
  permanent: boolean
  /** The TLS ticket keys of the first worker, which all the others take over. */
  tickets?: unknown
}

type CreateHandle = (...query: unknown[]) => Handle | number
const createHandle = (net as { _createServerHandle?: CreateHandle })._createServerHandle

export function directSocketsWork(): boolean {
  const choseRoundRobin = process.env.NODE_CLUSTER_SCHED_POLICY?.trim() === 'rr'
  return typeof createHandle === 'function' && process.platform !== 'win32' && !choseRoundRobin
}

export class Sockets {
  private readonly bound = new Map<string, Socket>()
  /** The master's own servers, by descriptor. They are their owner's to close. */
  private readonly offered = new Map<number | undefined, Socket>()

  share(server: net.Server): number {
    const handle = (server as { _handle?: Handle })._handle
    if (!handle) throw new Error('thronged: share() needs a server that is listening')
    this.offered.set(handle.fd, { handle, users: new Set(), permanent: true })
    return handle.fd
  }

  /** Answers a worker's request for a socket, binding it if it is the first to ask. */
  grant(child: Child, { key, query, tickets }: Extract<ToMaster, { type: 'bind' }>): void {
    let socket = this.offered.get(query.fd) ?? this.bound.get(key) ?? bind(query)
    // A socket kept for earlier code may be in the way, such as the same port on another host.
    if (typeof socket === 'number' && this.closeUnused((kept) => kept.includes(`:${query.port}:`))) socket = bind(query)
    if (typeof socket === 'number') {
      void child.send({ type: 'bound', key, errno: socket, tickets })
      return
    }
    if (!this.offered.has(query.fd)) this.bound.set(key, socket)
    socket.users.add(child)
    socket.tickets ??= tickets
    void child.send({ type: 'bound', key, errno: 0, tickets: socket.tickets }, socket.handle as unknown as SendHandle)
  }

  /** The app has closed this server for good. */
  release(child: Child, key: string): void {
    this.bound.get(key)?.users.delete(child)
    this.closeUnused((kept) => kept === key)
  }

  /** The worker is leaving. Its sockets stay open, and clients wait in the kernel's queue for the next one. */
  forget(child: Child): void {
    for (const { users } of [...this.bound.values(), ...this.offered.values()]) users.delete(child)
  }

  closeUnused(matches: (key: string) => boolean = () => true): boolean {
    const unused = [...this.bound].filter(([key, { users, permanent }]) => !users.size && !permanent && matches(key))
    for (const [key, { handle }] of unused) {
      handle.close()
      this.bound.delete(key)
    }
    return unused.length > 0
  }

  closeAll(): void {
    for (const { handle } of this.bound.values()) handle.close()
    this.bound.clear()
  }
}

/** Binds without listening, so the master never accepts. Returns an errno on failure. */
function bind({ address, port, addressType, fd, flags, readableAll, writableAll }: SocketQuery): Socket | number {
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
  return { handle, users: new Set(), permanent: fd !== undefined }
}
