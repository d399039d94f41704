// Runs in a worker: makes `server.listen()` ask our master, which keeps the socket open between workers.
import type { Server } from 'node:net'
import { resolve } from 'node:path'
import type { Log } from '../../contract'
import { after } from '../../kit/clock'
import type { SocketQuery } from '../../node/bind'
import { type Answer, announceListening, provideSockets, retryWhenFreed, shareReusedPort } from '../../node/listen'
import { type ListenOptions, watchListens } from '../../node/listen-events'
import { afterClose, listenHandleOf, type SharedSocket } from '../../node/listen-handles'
import { appChoseTickets, noteChosenTickets, ticketsOf, useTickets } from '../../node/tickets'
import { converse, keyOf, type Order, orders, reports } from '../protocol'
import { Acceptor, type WorkerLoad } from './acceptor'
import { Descriptors } from './descriptors'

/** How long a closed server's last connections may delay the release of its socket. */
const RELEASE_WAIT = 1000

export class DirectSockets implements WorkerLoad {
  isOverShare = false
  readonly descriptors = new Descriptors(() => this.descriptorsChanged())
  private readonly ask = converse(process, () => false)
  private stopping = false
  /** By key. A socket that has been asked for and not granted yet has what takes the answer. */
  private readonly sockets = new Map<string, Acceptor | ((bound: Bound, socket?: SharedSocket) => void)>()
  private readonly closed = new Set<string>()
  /** Those whose connections may be waiting for room, also after their socket has closed. */
  private readonly acceptors = new Set<Acceptor>()

  /** `isForCleanup` tells a server that a stopping app listens on deliberately. */
  constructor(
    isForCleanup: (server: Server) => boolean,
    private readonly log: Log,
  ) {
    orders.receive(process, (order, handle) => this.obey(order, handle as SharedSocket | undefined))
    noteChosenTickets()
    provideSockets((server, query, answer, askNode) => {
      // UDP has no queue of connections to keep, and the master keeps nothing for a worker that is leaving.
      if (typeof query.addressType === 'string' || isForCleanup(server)) askNode()
      else if (!this.stopping) this.request(server, query, answer, askNode)
    })
    watchListens((server, options) => {
      if (options.reusePort === true && Number(options.port) > 0) shareReusedPort(server)
      else if (options.exclusive) retryWhenFreed(server, () => this.free(options))
    })
  }

  /** The master may still hold the address for a worker that is gone, or for a server that this one has closed. */
  private free({ port, path }: ListenOptions): Promise<unknown> {
    this.releaseClosed()
    const key = typeof path === 'string' ? `${resolve(path)}:-1:` : `:${Number(port)}:`
    return this.ask({ ask: 'free', key }, { timeout: RELEASE_WAIT })
  }

  beginStop(): void {
    this.stopping = true
    for (const acceptor of this.granted()) if (acceptor.isHeld) acceptor.close()
  }

  private granted(): Acceptor[] {
    return [...this.sockets.values()].filter((socket) => socket instanceof Acceptor)
  }

  acceptorOf(server: Server): Acceptor | undefined {
    return this.granted().find((acceptor) => acceptor.server === server)
  }

  get waiting(): number {
    return [...this.acceptors].reduce((sum, { waiting }) => sum + waiting.length, 0)
  }

  update(): void {
    for (const acceptor of this.acceptors) acceptor.update()
  }

  private descriptorsChanged(): void {
    if (this.descriptors.areExhausted) this.log.once('a worker has run out of file descriptors')
    this.update()
  }

  private request(server: Server, asked: SocketQuery, answer: Answer, askNode: () => void): void {
    const isPath = asked.port === -1 && asked.address && !asked.address.startsWith('\0')
    const query = { ...asked, address: isPath ? resolve(asked.address as string) : asked.address }
    let index = 0
    while (this.sockets.has(keyOf(query, index))) index++
    const key = keyOf(query, index)
    // To listen again on an address keeps its queue, but a second listen(0) asks for another port.
    if (query.port !== 0) this.closed.delete(key)
    this.releaseClosed()

    this.sockets.set(key, ({ errno, tickets, askNode: nodeHasIt, held }, socket) => {
      this.sockets.delete(key)
      if (!socket) return nodeHasIt ? askNode() : answer(errno)
      const acceptor = new Acceptor(server, socket, query.backlog, this)
      this.sockets.set(key, acceptor)
      afterClose(acceptor.standIn, () => this.letGo(server, key))
      const failure = held ? 0 : acceptor.open()
      if (failure) {
        acceptor.standIn.close()
        return answer(failure)
      }
      useTickets(server, tickets)
      this.acceptors.add(acceptor)
      this.descriptors.watch()
      answer(0, acceptor.standIn)
      if (listenHandleOf(server) === acceptor.standIn) announceListening(server, query)
    })
    void reports.send(process, {
      type: 'bind',
      key,
      query,
      tickets: ticketsOf(server),
      ownTickets: appChoseTickets(server),
    })
  }

  private letGo(server: Server, key: string): void {
    this.sockets.delete(key)
    this.closed.add(key)
    // `server.close(() => process.exit(1))` is a crash, not a release: the worker must outlive the close.
    server.once('close', () => setImmediate(() => this.releaseClosed()))
    after(RELEASE_WAIT, () => this.releaseClosed())
  }

  private releaseClosed(): void {
    for (const key of this.closed) void reports.send(process, { type: 'release', key })
    this.closed.clear()
  }

  private obey(order: Order, socket: SharedSocket | undefined): void {
    if (order.type === 'offer') {
      this.isOverShare = order.count > 0
      this.update()
    }
    if (order.type === 'open') for (const acceptor of this.granted()) if (acceptor.isHeld) acceptor.open()
    if (!('key' in order)) return
    const held = this.sockets.get(order.key)
    if (!(held instanceof Acceptor)) {
      if (order.type === 'bound') held?.(order, socket)
      else socket?.close()
    } else if (order.type === 'tickets') useTickets(held.server, order.tickets)
    else if (order.type === 'rebound' && socket) held.replaceSocket(socket)
    else if (order.type === 'leftover' && socket) held.empty(socket)
  }
}

type Bound = Extract<Order, { type: 'bound' }>
