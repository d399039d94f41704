// Runs in a worker: keeps its links open between requests. A link is a private connection to another worker's server.
import { Agent } from 'node:http'
import type { Socket } from 'node:net'

/** Links to one worker, each for one request at a time. */
export class Links extends Agent {
  constructor(open: () => Promise<Socket>, maxSockets = Infinity) {
    super({ keepAlive: true, maxSockets })
    const createConnection = (_options: unknown, done: (error: unknown, link?: Socket) => void): void => {
      open().then((link) => done(null, link), done)
    }
    Object.assign(this, { createConnection })
  }

  /** Closes each link as soon as it is idle. */
  retire(): void {
    this.maxFreeSockets = 0
    for (const link of Object.values(this.freeSockets).flat()) link?.destroy()
  }
}

/** `Links` for each slot, made on first use. */
export class LinksBySlot {
  private readonly bySlot = new Map<number, Links>()

  constructor(private readonly open: (slot: number) => Promise<Socket>) {}

  to(slot: number): Links {
    const links = this.bySlot.get(slot) ?? new Links(() => this.open(slot))
    this.bySlot.set(slot, links)
    return links
  }

  retire(isOutdated: (slot: number) => boolean = () => true): void {
    for (const [slot, links] of this.bySlot) {
      if (isOutdated(slot) && this.bySlot.delete(slot)) links.retire()
    }
  }
}
