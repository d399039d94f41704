// Runs in a worker: the way of a connection from a socket that all workers share to one server.
// `accept` takes it, and `update` hands it to the server and decides whether to go on accepting.
// Without sticky, a connection never moves to another worker. One that this worker should not have is left in the kernel's queue,
// where the first worker that accepts finds it, and where it outlives any of them.
import type { Server } from 'node:net'
import { after } from '../../kit/clock'
import {
  type AcceptedHandle,
  connectionListenerOf,
  fauxHandle,
  isFull,
  type ListenHandle,
  onClient,
  pauseAccepting,
  type SharedSocket,
  tcpAddressOf,
} from '../../node/listen-handles'
import { closeWhenEmpty, type QueueTimes } from './close-when-empty'
import type { Descriptors } from './descriptors'
import { FirstRead } from './first-read'

/** Node's default. */
const BACKLOG = 511
/** A pause ends after this long. It doubles each time that no client turns out to have been waiting. */
const PAUSE = { shortest: 1, longest: 50 }
/** For emptying a socket that another has replaced. Nobody can connect to it any more. */
const REPLACED: QueueTimes = { quiet: 1, limit: 1000 }

/** What holds for all of a worker's sockets. */
export interface WorkerLoad {
  readonly descriptors: Descriptors
  /** Whether it holds more than the average of the connections that cannot be shed, such as WebSockets. */
  readonly isAboveAverage: boolean
  /** Whether it is the only worker, and so has nobody to leave a client to. */
  readonly isAlone: boolean
}

export class Acceptor {
  readonly fauxHandle: ListenHandle
  /** Connections that were accepted while the server was full or the socket was about to close. */
  readonly waiting: AcceptedHandle[] = []
  /** `held` until the first `open()`, and `closing` while it takes the last connections from the kernel's queue. */
  private state: 'held' | 'open' | 'closing' | 'closed' = 'held'
  private accepted = 0
  private pauseTime = PAUSE.shortest
  private isPaused = false
  private readonly firstRead = new FirstRead(() => this.update())
  /** Set while accepting is paused for the worker's load. */
  private cancelPause: (() => void) | undefined
  /** True after a pause, for as long as each poll finds a client that the other workers have left waiting. */
  private catchesUp = false
  private canPause = true

  constructor(
    readonly server: Server,
    private socket: SharedSocket,
    private readonly backlog: number | undefined,
    private readonly load: WorkerLoad,
  ) {
    this.fauxHandle = fauxHandle(tcpAddressOf(socket), this.close, () => this.socket)
    onClient(socket, (client) => this.accept(client))
  }

  get isHeld(): boolean {
    return this.state === 'held'
  }

  /** Starts to accept. Returns an errno on failure. */
  open(): number {
    this.state = 'open'
    const errno = this.resume()
    if (!errno) this.update()
    return errno
  }

  private accept(client: AcceptedHandle): void {
    this.accepted++
    this.waiting.push(client)
    this.load.descriptors.noteAccepted(client.fd)
    const othersMayAccept = this.state === 'open' && !this.load.isAlone && !this.catchesUp
    if (othersMayAccept) this.firstRead.waitFor(client, this.server)
    this.update()
  }

  /** Serves the connections that there is room for, and pauses or resumes accepting. Call it after any change. */
  update(): void {
    if (this.state === 'closing') return
    while (this.waiting.length > 0 && this.hasRoom)
      connectionListenerOf(this.fauxHandle)(this.waiting.shift() as AcceptedHandle)
    if (this.state !== 'open' || !this.canPause) return
    const canServe = this.hasRoom && !this.load.descriptors.areExhausted
    if (!canServe || (this.load.isAboveAverage && !this.catchesUp)) {
      this.pause()
      if (this.canPause && !this.cancelPause) this.endPauseLater()
    } else if (this.firstRead.isAwaited) this.pause()
    else if (this.isPaused) this.resume()
  }

  /** Where accepting cannot be paused, a full server gets the connection too, and drops it as under plain Node. */
  private get hasRoom(): boolean {
    return !this.canPause || !isFull(this.server)
  }

  private resume(): number {
    this.cancelPause?.()
    this.cancelPause = undefined
    this.isPaused = false
    return this.socket.listen(this.backlog || BACKLOG)
  }

  private pause(): void {
    this.isPaused ||= pauseAccepting(this.socket)
    this.canPause = this.isPaused
  }

  /** The other workers may be busy or hung, so a worker that is only above the average never pauses for long. */
  private endPauseLater(): void {
    this.cancelPause = after(this.pauseTime, () => {
      this.pauseTime = Math.min(2 * this.pauseTime, PAUSE.longest)
      this.endPauseLater()
      this.catchUp()
    })
  }

  private catchUp(): void {
    const before = this.accepted
    this.catchesUp = true
    setImmediate(() => {
      this.catchesUp = false
      if (this.accepted === before) return this.update()
      this.pauseTime = PAUSE.shortest
      this.catchUp()
    })
    this.update()
  }

  /** Takes the clients in the kernel's queue, calls `close` at a moment when it is empty, and then serves them. */
  async closeWhenEmpty(close: () => void, times: QueueTimes): Promise<void> {
    if (this.state !== 'open' || this.load.descriptors.areExhausted) return close()
    this.state = 'closing'
    if (this.isPaused) this.resume()
    await closeWhenEmpty(this.socket, () => this.accepted, times)
    close()
    // In a tick of its own, where an error of the app's is as uncaught as for any other connection.
    process.nextTick(() => this.update())
  }

  readonly close = (): void => {
    this.state = 'closed'
    this.cancelPause?.()
    this.socket.close()
  }

  /** Moves to a Unix socket that was made anew at the same path. */
  replaceSocket(socket: SharedSocket): void {
    const earlier = this.socket
    this.socket = socket
    onClient(socket, (client) => this.accept(client))
    if (this.state === 'open') this.open()
    this.serveAndClose(earlier)
  }

  /** Serves the clients that wait on a socket which has been replaced, and closes it. */
  serveAndClose(socket: SharedSocket): void {
    let count = 0
    onClient(socket, (client) => {
      count++
      this.accept(client)
    })
    if (!this.isHeld) socket.listen(this.backlog || BACKLOG)
    void closeWhenEmpty(socket, () => count, REPLACED)
  }
}
