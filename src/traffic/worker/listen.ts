// Runs in a worker: makes `server.listen()` ask our master, which keeps the socket open between workers.
import type { SendHandle } from 'node:child_process'
import type { Server } from 'node:net'
import { resolve } from 'node:path'
import { after } from '../../kit/clock'
import type { SocketQuery } from '../../node/bind'
import {
  type Answer,
  afterClose,
  announceListening,
  type Client,
  listenHandleOf,
  provideSockets,
  retryWhenFreed,
  type SharedSocket,
  shareReusedPort,
} from '../../node/listen'
import { type ListenOptions, watchListens } from '../../node/listen-events'
import { appChoseTickets, noteChosenTickets, ticketsOf, useTickets } from '../../node/tickets'
import { converse, keyOf, type Order, orders, type Question, reports } from '../protocol'
import { Acceptor, type Passing } from './acceptor'

/** How long a closed server's last connections may delay the release of its socket. */
const RELEASE_WAIT = 1000

export class DirectSockets implements Passing {
  offers = 0
  readonly unplaced = new Set<Client>()
  readonly ask = converse(process, (question, handle) => this.reply(question, handle))
  private stopping = false
  /** By key. A socket that has been asked for and not granted yet has what takes the answer. */
  private readonly sockets = new Map<string, Acceptor | ((bound: Bound, socket?: SharedSocket) => void)>()
  private readonly closed = new Set<string>()
  /** Those whose connections may be waiting for room, also after their socket has closed. */
  private readonly acceptors = new WeakMap<Server, Acceptor>()

  /** `isForCleanup` tells a server that a stopping app listens on deliberately. */
  constructor(isForCleanup: (server: Server) => boolean) {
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
    for (const acceptor of this.granted()) acceptor.closeIfHeld()
  }

  private granted(): Acceptor[] {
    return [...this.sockets.values()].filter((socket) => socket instanceof Acceptor)
  }

  /** A connection of `server` has closed. */
  madeRoom(server: Server): void {
    if (this.unplaced.size > 0) this.acceptors.get(server)?.admit()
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
      const acceptor = new Acceptor(server, key, query.backlog, socket, this, held)
      this.sockets.set(key, acceptor)
      afterClose(acceptor.standIn, () => this.letGo(server, key))
      const failure = acceptor.accept()
      if (failure) {
        acceptor.standIn.close()
        return answer(failure)
      }
      useTickets(server, tickets)
      this.acceptors.set(server, acceptor)
      answer(0, acceptor.standIn)
      acceptor.attach()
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
    if (order.type === 'offer') this.offers = order.count
    if (order.type === 'open') for (const acceptor of this.granted()) acceptor.open()
    if (!('key' in order)) return
    const held = this.sockets.get(order.key)
    if (!(held instanceof Acceptor)) {
      if (order.type === 'bound') held?.(order, socket)
      else socket?.close()
    } else if (order.type === 'tickets') useTickets(held.server, order.tickets)
    else if (order.type === 'rebound' && socket) held.replaceSocket(socket)
    else if (order.type === 'leftover' && socket) held.empty(socket)
  }

  private reply({ ask, key }: Question, handle: SendHandle): boolean {
    const acceptor = this.sockets.get(key)
    const client = handle as Client | undefined
    const hasRoom = !this.stopping && acceptor instanceof Acceptor && acceptor.hasRoom
    if (hasRoom && client) acceptor.adopt(client)
    else client?.close()
    // A process that is out of descriptors gets the message without the connection.
    return hasRoom && (ask === 'hasRoom' || client !== undefined)
  }
}

type Bound = Extract<Order, { type: 'bound' }>
