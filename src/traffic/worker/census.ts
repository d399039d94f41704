// Runs in a worker: tells the master how many connections it holds, for the balance.
import type { Socket } from 'node:net'
import { REPORT_DELAY, toMaster } from '../../protocol'

/** Lasting connections cannot be moved later, so they are counted sooner, while there are few enough to count often. */
const LASTING = { leastDelay: 10, delayEach: 0.05 }

export class Census {
  private timer: NodeJS.Timeout | undefined
  private delay: number
  private reported: number | undefined
  private lastSeen: WeakSet<Socket> | undefined

  /** `list` gives undefined where this worker takes no part. */
  constructor(
    private readonly type: 'connections' | 'lasting',
    private readonly list: () => Socket[] | undefined,
  ) {
    this.delay = type === 'lasting' ? LASTING.leastDelay : REPORT_DELAY
    // The master takes that for granted.
    if (type === 'lasting') this.reported = 0
  }

  changed(): void {
    this.timer ??= setTimeout(() => this.report(), this.delay).unref()
  }

  /** Connections that are all gone by the next look need no balancing, so a stream of them costs no messages. */
  private report(): void {
    this.timer = undefined
    const sockets = this.list()
    if (!sockets) return
    const count = sockets.some((socket) => this.lastSeen?.has(socket)) ? sockets.length : 0
    this.lastSeen = new WeakSet(sockets)
    if (this.type === 'lasting')
      this.delay = Math.min(REPORT_DELAY, Math.max(LASTING.leastDelay, sockets.length * LASTING.delayEach))
    if (count < sockets.length) this.changed()
    // An order to shed is used up, so the master is reminded of a count that stays.
    if (count !== this.reported || (count > 0 && this.type === 'connections')) {
      void toMaster.send(process, { type: this.type, count })
    }
    this.reported = count
  }
}
