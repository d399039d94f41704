// Runs in a worker: takes one server's connections from a shared socket, and leaves those it has no room for to others.
import type { Server } from 'node:net'
import { afterPoll } from '../../kit/clock'
import { acceptFrom, type Client, isFull, type SharedSocket, StandIn } from '../../node/listen'
import type { Ask } from '../protocol'
import { closeWhenEmpty } from './stop-accepting'

/** How long the master may take to find a worker with room. A connection is never kept waiting on a hung one. */
const FIND_TIME = 100
/** While this server is full, the others are asked again this often. */
const RETRY = 20
/** Past this many that wait for room, connections are dropped, as `maxConnections` does outside a cluster. */
const MOST_WAITING = 10_000
/** For emptying a socket that another has replaced. Nobody can connect to it any more. */
const LEFTOVER = { quiet: 1, limit: 1000 }

/** What a worker's acceptors have in common. */
export interface Passing {
  ask: Ask
  /** How many new connections this worker is to offer to others, since it holds more than its share. */
  offers: number
  /** The connections that were accepted, but that no server has yet. */
  readonly unplaced: Set<Client>
}

export class Acceptor {
  readonly standIn: StandIn
  private serve: (client: Client) => void = () => {}
  private readonly waiting: Client[] = []
  private seeksRoom = false
  private closed = false

  constructor(
    readonly server: Server,
    private readonly key: string,
    private readonly backlog: number | undefined,
    socket: SharedSocket,
    private readonly passing: Passing,
    /** Whether this worker has yet to prove itself, and leaves every connection to the others. */
    private held = false,
  ) {
    this.standIn = new StandIn(socket, () => {
      this.closed = true
      this.standIn.socket.close()
    })
  }

  /** Returns an errno on failure. */
  accept(socket = this.standIn.socket): number {
    if (this.held) return 0
    return acceptFrom(socket, this.backlog, (client) => this.standIn.arrive(client))
  }

  open(): void {
    if (!this.held) return
    this.held = false
    if (!this.closed) this.accept()
  }

  /** A worker that never accepted must not be the last to let go of a socket, whose queue would be reset. */
  closeIfHeld(): void {
    if (!this.held) return
    this.closed = true
    this.standIn.socket.close()
  }

  /** The server has its stand-in, and listens. */
  attach(): void {
    this.serve = this.standIn.screenWith((client) => this.take(client))
  }

  get hasRoom(): boolean {
    return !this.closed && !this.held && this.waiting.length === 0 && !isFull(this.server)
  }

  /** Takes a connection that another worker has accepted. */
  adopt(client: Client): void {
    // In a turn of its own, where an error of the app's is as uncaught as for any other connection.
    process.nextTick(() => this.keep(client))
  }

  replaceSocket(socket: SharedSocket): void {
    const earlier = this.standIn.socket
    this.standIn.socket = socket
    this.accept()
    this.empty(earlier)
  }

  /** Serves the clients that wait on a socket, and closes it. */
  empty(socket: SharedSocket): void {
    this.accept(socket)
    void closeWhenEmpty(socket, () => socket.close(), LEFTOVER.quiet, LEFTOVER.limit)
  }

  /** Serves those that wait, as far as there is room. */
  admit(): void {
    while (this.waiting.length > 0 && !isFull(this.server)) {
      const client = this.waiting.shift() as Client
      this.passing.unplaced.delete(client)
      this.serve(client)
    }
  }

  private take(client: Client): void {
    if (this.passing.offers === 0 || !this.hasRoom) return this.keep(client)
    this.passing.offers--
    void this.pass(client, false).then((passed) => passed || this.adopt(client))
  }

  private keep(client: Client): void {
    const waits = this.waiting.length > 0 || isFull(this.server)
    const { unplaced } = this.passing
    unplaced.delete(client)
    if (!waits || unplaced.size >= MOST_WAITING) return this.serve(client)
    unplaced.add(client)
    this.waiting.push(client)
    if (!this.seeksRoom) void this.seekRoom()
  }

  private async seekRoom(): Promise<void> {
    this.seeksRoom = true
    for (let client = this.waiting.shift(); client; client = this.waiting.shift()) {
      if (await this.pass(client, true)) continue
      this.waiting.unshift(client)
      process.nextTick(() => this.admit())
      await afterPoll(RETRY)
    }
    this.seeksRoom = false
  }

  /** Resolves to whether another worker has the connection now. */
  private async pass(client: Client, full: boolean): Promise<boolean> {
    const { ask, unplaced } = this.passing
    const { key } = this
    unplaced.add(client)
    const to = await ask({ ask: 'findRoom', key, full }, { timeout: FIND_TIME })
    if (typeof to !== 'number' || !(await ask({ ask: 'pass', key, to }, { handle: client }))) return false
    unplaced.delete(client)
    client.close()
    return true
  }
}
