// Runs in a worker: tells the master how many connections it holds, and follows its orders to even them out.
import type { Server, Socket } from 'node:net'
import { after } from '../../kit/clock'
import { PAUSE_ACCEPTING, REPORT_DELAY, toMaster, toWorker } from '../../protocol'
import type { Connections } from '../connections'
import { isHttp } from '../keep-alive'
import type { DirectSockets } from './direct-sockets'

/** In milliseconds: the least time between two counts. Lasting connections cannot be moved later, so they are reported sooner. */
const LEAST_DELAY = { connections: REPORT_DELAY, lasting: 10 }
/** A count visits every connection, of either kind. So that its share of the CPU stays small, each delays the next count. */
const DELAY_PER_CONNECTION = 0.1

export class WorkerBalance {
  private isOn = true
  private servesHttp = false
  private readonly total = (): number => this.keptAlive.listed + this.lasting.listed
  private readonly keptAlive: ConnectionReport = new ConnectionReport('connections', this.total, () =>
    this.isOn && this.servesHttp ? this.connections.keptAlive() : undefined,
  )
  private readonly lasting: ConnectionReport = new ConnectionReport('lasting', this.total, () =>
    this.isOn ? this.connections.lasting() : undefined,
  )

  constructor(
    private readonly connections: Connections,
    private readonly direct: DirectSockets,
  ) {
    toWorker.on(process, 'shed', ({ count }) => this.isOn && this.shed(count))
    toWorker.on(process, PAUSE_ACCEPTING, ({ count }) => this.isOn && this.pauseAccepting(count > 0))
  }

  /** The master may go on giving orders, from the counts that it has. */
  turnOff(): void {
    this.isOn = false
    this.connections.lastResponses.shed(0)
    this.pauseAccepting(false)
  }

  addServer(server: Server): void {
    if (!this.isOn || !isHttp(server)) return
    this.servesHttp = true
    this.connections.lastResponses.watchHeads()
    this.keptAlive.schedule()
  }

  connectionsChanged(): void {
    this.keptAlive.schedule()
    this.lasting.schedule()
  }

  /** The master repeats its order at any worker's report, from a count of ours that may be older than the first order. */
  private shed(count: number): void {
    if (count === 0 || !this.keptAlive.hasOrderSinceCount) this.connections.lastResponses.shed(count)
    this.keptAlive.hasOrderSinceCount = count > 0
  }

  private pauseAccepting(isAboveAverage: boolean): void {
    this.direct.isAboveAverage = isAboveAverage
    this.direct.update()
  }
}

/** The count of one kind of connection. */
class ConnectionReport {
  /** How many the last count found. */
  listed = 0
  hasOrderSinceCount = false
  private isScheduled = false
  private reported: number | undefined
  private lastSeen = new WeakSet<Socket>()

  /** `list` gives undefined where this worker takes no part. */
  constructor(
    private readonly type: 'connections' | 'lasting',
    private readonly total: () => number,
    private readonly list: () => Socket[] | undefined,
  ) {
    // The master assumes 0 for a worker that has not reported.
    if (type === 'lasting') this.reported = 0
  }

  schedule(): void {
    if (this.isScheduled) return
    this.isScheduled = true
    after(Math.max(LEAST_DELAY[this.type], this.total() * DELAY_PER_CONNECTION), () => this.send())
  }

  private send(): void {
    this.isScheduled = false
    const sockets = this.list()
    if (!sockets) return
    this.listed = sockets.length
    this.hasOrderSinceCount = false
    // Connections that are all gone by the next count need no balancing, so a stream of them costs no messages.
    const count = sockets.some((socket) => this.lastSeen.has(socket)) ? sockets.length : 0
    this.lastSeen = new WeakSet(sockets)
    if (count < sockets.length) this.schedule()
    // An order to shed is used up, so the master is reminded of a count that stays.
    if (count !== this.reported || (count > 0 && this.type === 'connections')) {
      void toMaster.send(process, { type: this.type, count })
    }
    this.reported = count
  }
}
