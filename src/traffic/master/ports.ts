// Runs in the master: the listening sockets, which outlive any one worker.
import type { Worker } from 'node:cluster'
import type { Server } from 'node:net'
import { type BoundHandle, bindWithoutListening, handleOfServer, type SocketQuery } from '../../node/bind'
import { orders, type Report } from '../protocol'

interface Port {
  handle: BoundHandle
  users: Set<Worker>
  /** A descriptor cannot be had again once it is closed, so it stays until the cluster stops. */
  permanent: boolean
  /** The TLS ticket keys of the first worker, which all the others take over. */
  tickets?: unknown
}

export class Ports {
  private readonly bound = new Map<string, Port>()
  /** The master's own servers, by descriptor. They are their owner's to close. */
  private readonly offered = new Map<number | undefined, Port>()

  share(server: Server): number {
    const handle = handleOfServer(server)
    if (!handle) throw new Error('thronged: share() needs a server that is listening')
    this.offered.set(handle.fd, { handle, users: new Set(), permanent: true })
    return handle.fd
  }

  /** Answers a worker's request for a socket, binding it if it is the first to ask. */
  grant(worker: Worker, { key, query, tickets }: Extract<Report, { type: 'bind' }>): void {
    let socket = this.offered.get(query.fd) ?? this.bound.get(key) ?? bind(query)
    // A socket kept for earlier code may be in the way, such as the same port on another host.
    if (typeof socket === 'number' && this.closeUnused((kept) => kept.includes(`:${query.port}:`))) socket = bind(query)
    if (typeof socket === 'number') {
      void orders.send(worker.process, { type: 'bound', key, errno: socket, tickets })
      return
    }
    if (!this.offered.has(query.fd)) this.bound.set(key, socket)
    socket.users.add(worker)
    socket.tickets ??= tickets
    void orders.send(worker.process, { type: 'bound', key, errno: 0, tickets: socket.tickets }, socket.handle)
  }

  /** The app has closed this server for good. */
  release(worker: Worker, key: string): void {
    this.bound.get(key)?.users.delete(worker)
    this.closeUnused((kept) => kept === key)
  }

  /** The worker is leaving. Its sockets stay open, and clients wait in the kernel's queue for the next one. */
  forget(worker: Worker): void {
    for (const { users } of [...this.bound.values(), ...this.offered.values()]) users.delete(worker)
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

function bind(query: SocketQuery): Port | number {
  const handle = bindWithoutListening(query)
  return typeof handle === 'number' ? handle : { handle, users: new Set(), permanent: query.fd !== undefined }
}
