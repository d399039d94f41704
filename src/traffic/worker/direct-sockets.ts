// Runs in a worker: gets each listening socket from our master, which keeps it open between workers.
import type { Server } from 'node:net'
import { resolve } from 'node:path'
import { after, within } from '../../kit/clock'
import { announceListening, type ListenRequest, retryWhenFreed, shareReusedPort } from '../../node/listen'
import type { ListenOptions } from '../../node/listen-events'
import { afterClose, listenHandleOf, type SharedSocket } from '../../node/listen-handles'
import { appChoseTickets, noteChosenTickets, ticketsOf, useTickets } from '../../node/tickets'
import { keyOf, placeOf, type ToWorker, toMaster, toWorker } from '../../protocol'
import { Acceptor, type WorkerLoad } from './acceptor'
import { Descriptors } from './descriptors'

/** How long a closed server's last connections may delay the release of its socket. */
const RELEASE_WAIT = 1000

/**
 * The listening sockets of `sockets: 'direct'`. It asks the master for them, has an `Acceptor` for each, and holds the
 * worker's load, which they all go by.
 */
export class DirectSockets implements WorkerLoad {
  isAboveAverage = false
  isAlone = false
  readonly descriptors: Descriptors
  /** By key: the sockets that have been asked for, and what accepts from those that have come. */
  private readonly requests = new Map<string, ListenRequest>()
  private readonly open = new Map<string, Acceptor>()
  /** The acceptors of the open sockets, and of those that closed while connections were still waiting for room. */
  private acceptors: Acceptor[] = []
  /** The keys of sockets that the app has closed, and that the master has not been told of. */
  private readonly unreleased = new Set<string>()
  /** What waits for the master's answers to `free()`, which come in the order of the questions. */
  private readonly onAnswers: ((wasFreed: boolean) => void)[] = []

  constructor(onOutOfDescriptors: () => void) {
    this.descriptors = new Descriptors(() => {
      if (this.descriptors.areExhausted) onOutOfDescriptors()
      this.update()
    })
    noteChosenTickets()
    toWorker.on(process, 'bound', (answer, socket) => this.bound(answer, socket as SharedSocket | undefined))
    toWorker.on(process, 'answer', ({ answer }) => this.onAnswers.shift()?.(answer))
    toWorker.on(process, 'alone', ({ isAlone }) => {
      this.isAlone = isAlone
    })
    toWorker.on(process, 'open', () => {
      for (const acceptor of this.acceptors) if (acceptor.isHeld) acceptor.open()
    })
    toWorker.on(process, 'tickets', ({ key, tickets }) => {
      const acceptor = this.open.get(key)
      if (acceptor) useTickets(acceptor.server, tickets)
    })
    for (const type of ['rebound', 'leftover'] as const) {
      toWorker.on(process, type, ({ key }, handle) => {
        const [acceptor, socket] = [this.open.get(key), handle as unknown as SharedSocket]
        if (!acceptor) socket.close()
        else if (type === 'rebound') acceptor.replaceSocket(socket)
        else acceptor.serveAndClose(socket)
      })
    }
  }

  /** How many connections have been accepted that no server has yet. */
  get waiting(): number {
    return this.acceptors.reduce((sum, { waiting }) => sum + waiting.length, 0)
  }

  acceptorOf(server: Server): Acceptor | undefined {
    return this.acceptors.find(({ fauxHandle }) => fauxHandle === listenHandleOf(server))
  }

  /** Call this when a connection has closed, or the worker's load has changed. */
  update(): void {
    for (const acceptor of this.acceptors) acceptor.update()
  }

  /** A worker that never accepted must not be the last to let go of a socket, whose queue would be reset. */
  closeHeld(): void {
    for (const acceptor of this.acceptors) if (acceptor.isHeld) acceptor.close()
  }

  /** For the two options of `listen()` with which Node would not ask a master at all. */
  prepareListen(server: Server, options: ListenOptions): void {
    if (options.reusePort === true && Number(options.port) > 0) shareReusedPort(server)
    else if (options.exclusive) retryWhenFreed(server, () => this.free(options))
  }

  request(request: ListenRequest): void {
    const { server, query: asked } = request
    const isPath = asked.port === -1 && asked.address && !asked.address.startsWith('\0')
    const query = { ...asked, address: isPath ? resolve(asked.address as string) : asked.address }
    let index = 0
    while (this.requests.has(keyOf(query, index)) || this.open.has(keyOf(query, index))) index++
    const key = keyOf(query, index)
    // To listen again on an address keeps its queue, but a second listen(0) asks for another port.
    if (query.port !== 0) this.unreleased.delete(key)
    this.release()
    this.requests.set(key, { ...request, query })
    const [tickets, ownTickets] = [ticketsOf(server), appChoseTickets(server)]
    void toMaster.send(process, { type: 'bind', key, query, tickets, ownTickets })
  }

  private bound(answer: Extract<ToWorker, { type: 'bound' }>, socket: SharedSocket | undefined): void {
    const { key } = answer
    const request = this.requests.get(key)
    if (!request) return
    this.requests.delete(key)
    if (!socket) return answer.askNode ? request.askNode() : request.fail(answer.errno)

    const { server, query } = request
    const acceptor = new Acceptor(server, socket, query.backlog, this)
    this.open.set(key, acceptor)
    this.acceptors.push(acceptor)
    afterClose(acceptor.fauxHandle, () => this.closed(acceptor, key))
    const errno = answer.held ? 0 : acceptor.open()
    if (errno) {
      acceptor.fauxHandle.close()
      return request.fail(errno)
    }
    this.descriptors.watch()
    useTickets(server, answer.tickets)
    request.succeed(acceptor.fauxHandle)
    if (listenHandleOf(server) === acceptor.fauxHandle) announceListening(server, query)
  }

  private closed(acceptor: Acceptor, key: string): void {
    this.open.delete(key)
    const stillOpen = [...this.open.values()]
    this.acceptors = this.acceptors.filter((one) => stillOpen.includes(one) || one.waiting.length > 0)
    this.unreleased.add(key)
    // `server.close(() => process.exit(1))` is a crash, not a release: the worker must outlive the close.
    acceptor.server.once('close', () => setImmediate(() => this.release()))
    after(RELEASE_WAIT, () => this.release())
  }

  private release(): void {
    for (const key of this.unreleased) void toMaster.send(process, { type: 'release', key })
    this.unreleased.clear()
  }

  /** The master may still keep the address for a worker that is gone, or for a server that this one has closed. */
  private async free({ port, path }: ListenOptions): Promise<boolean> {
    this.release()
    const key = placeOf(
      typeof path === 'string' ? { address: resolve(path), port: -1 } : { address: null, port: Number(port) },
    )
    void toMaster.send(process, { type: 'question', ref: 1, question: { ask: 'free', key } })
    const answer = new Promise<boolean>((settle) => this.onAnswers.push(settle))
    return process.connected && (await within(RELEASE_WAIT, answer)) && answer
  }
}
