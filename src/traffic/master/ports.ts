// Runs in the master: the listening sockets, which outlive any one worker.
import type { Worker } from 'node:cluster'
import type { Server } from 'node:net'
import type { Log } from '../../contract'
import { handleOfServer } from '../../node/bind'
import type { SocketQuery } from '../../node/socket-query'
import { type ToMaster, toWorker } from '../../protocol'
import { BoundSocket } from './socket'

type BindRequest = Extract<ToMaster, { type: 'bind' }>

export class Ports {
  private readonly bound = new Map<string, BoundSocket>()
  /** The sockets of servers in the master, by descriptor. Those servers close them. */
  private readonly mastersOwn = new Map<number | undefined, BoundSocket>()
  /** The sockets that Node's own master was asked for. */
  private readonly leftToNode = new Set<string>()

  constructor(private readonly log: Log) {}

  share(server: Server): number {
    const handle = handleOfServer(server)
    if (!handle) throw new Error('thronged: share() needs a server that is listening')
    this.mastersOwn.set(
      handle.fd,
      new BoundSocket(handle, { address: null, port: null, addressType: null, fd: handle.fd }),
    )
    return handle.fd
  }

  /** Answers a worker's request for a socket, binding it if it is the first to ask. With `mustWait`, it gets no clients yet. */
  grant(worker: Worker, request: BindRequest, mustWait: boolean): void {
    const { key, query } = request
    const earlier = this.bound.get(key)
    const socket = this.mastersOwn.get(query.fd) ?? this.find(key, query)
    if (typeof socket === 'number') {
      const askNode = this.leftToNode.has(key)
      return void toWorker.send(worker.process, { type: 'bound', key, errno: socket, tickets: undefined, askNode })
    }
    this.agreeOnTickets(socket, request)
    // An address that is new is never held: no old worker could serve its clients, and the app may need it to get ready.
    const held = mustWait && (earlier !== undefined || this.mastersOwn.has(query.fd))
    socket.users.add(worker)
    void toWorker.send(worker.process, { type: 'bound', key, errno: 0, tickets: socket.tickets, held }, socket.handle)
    if (earlier && earlier !== socket && query.port === -1) this.moveUsers(earlier, socket, key, worker)
  }

  /** The workers that have the socket already. */
  usersOf({ key, query }: BindRequest): Worker[] {
    return [...((this.mastersOwn.get(query.fd) ?? this.bound.get(key))?.users ?? [])]
  }

  /** For a worker that asks Node's own master, as one does that never calls throng(): the socket, if it is bound here. */
  lend(worker: Worker | undefined, key: string): BoundSocket | undefined {
    const socket = this.bound.get(key)
    if (!socket) this.leftToNode.add(key)
    else if (worker) socket.users.add(worker)
    return socket
  }

  /** Where other workers have the port that `worker` could not bind, says so. `reason` is Node's message, which ends in the port. */
  explainInUse(worker: Worker, reason: string): string | undefined {
    const port = Number(/:(\d+)$/.exec(reason)?.[1])
    const existing = [...this.bound.values()].find(
      ({ query, users }) => query.port === port && users.size > 0 && !users.has(worker),
    )
    const host = existing?.query.address ?? 'every interface'
    return (
      existing && `the address has changed: the other workers share port ${port} on ${host}, so this needs a restart`
    )
  }

  /** The app has closed this server for good. */
  release(worker: Worker, key: string): void {
    const socket = this.bound.get(key)
    if (socket?.users.delete(worker)) this.closeUnused((kept) => kept === socket)
  }

  /** The worker is leaving. Its sockets stay open, and clients wait in the kernel's queue for the next one. */
  forget(worker: Worker): void {
    for (const { users } of [...this.bound.values(), ...this.mastersOwn.values()]) users.delete(worker)
  }

  closeUnused(matches: (socket: BoundSocket) => boolean = () => true): boolean {
    // A descriptor cannot be had again once it is closed, so it stays until the cluster stops.
    const unused = [...this.bound].filter(
      ([, socket]) => !socket.users.size && socket.query.fd === undefined && matches(socket),
    )
    for (const [key, socket] of unused) {
      socket.close()
      this.bound.delete(key)
    }
    return unused.length > 0
  }

  closeAll(): void {
    for (const socket of this.bound.values()) socket.close()
    this.bound.clear()
  }

  /** The socket that is bound for `key` if it still fits, or else a new one. Returns an errno on failure. */
  private find(key: string, query: SocketQuery): BoundSocket | number {
    const existing = this.bound.get(key)
    if (existing?.needsNewFile(query)) existing.removeFile()
    else if (existing && (existing.query.flags || 0) === (query.flags || 0)) return existing
    else if (existing && !this.closeUnused((kept) => kept === existing)) {
      this.log.once(
        `port ${query.port} keeps its first ipv6Only and reusePort while a worker listens on it; restart to change them`,
      )
      return existing
    }
    const earlier = [...this.bound.values()].find((kept) => kept.query.port === query.port && !kept.users.size)?.query
    let socket = BoundSocket.bind(query)
    // A socket kept for earlier code may be in the way, such as the same port on another host.
    const isInTheWay = (kept: BoundSocket): boolean => Number(query.port) > 0 && kept.query.port === query.port
    if (typeof socket === 'number' && this.closeUnused(isInTheWay)) socket = BoundSocket.bind(query)
    if (typeof socket === 'number') return socket
    this.bound.set(key, socket)
    if (Number(query.port) > 0 && earlier && !isEveryInterface(earlier) && isEveryInterface(query))
      this.log.once(`port ${query.port} was on ${earlier.address} alone, and a new worker listens on every interface`)
    return socket
  }

  /** Moves the workers of a Unix socket that has lost its file to the new one. They first serve the clients in its queue. */
  private moveUsers(earlier: BoundSocket, socket: BoundSocket, key: string, asker: Worker): void {
    const others = [...earlier.users].filter((worker) => worker !== asker)
    for (const worker of others) {
      socket.users.add(worker)
      void toWorker.send(worker.process, { type: 'rebound', key }, socket.handle)
    }
    if (others.length > 0) earlier.close()
    else {
      // The send never completes if the worker dies first.
      asker.once('exit', () => earlier.close())
      void toWorker.send(asker.process, { type: 'leftover', key }, earlier.handle).then(() => earlier.close())
    }
  }

  /** All workers of a socket use the same keys: the latest that the app chose, or else the first that Node made up. */
  private agreeOnTickets(socket: BoundSocket, { key, tickets, ownTickets = false }: BindRequest): void {
    if (socket.tickets && !ownTickets && !socket.ownTickets) return
    Object.assign(socket, { tickets, ownTickets })
    if (tickets)
      for (const worker of socket.users) void toWorker.send(worker.process, { type: 'tickets', key, tickets })
  }
}

function isEveryInterface({ address }: SocketQuery): boolean {
  return !address || address === '::' || address === '0.0.0.0'
}
