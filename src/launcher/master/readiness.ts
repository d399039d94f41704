// Runs in the master: what a worker has shown of itself, and what follows from that.
import type { MasterConfig } from './options'

/** How long a worker that listens may take to listen on the rest of its predecessor's sockets. */
const REST_OF_SOCKETS = 10_000
/** A worker that has not listened after this long is taken to need no port. One whose function still runs gets longer. */
const NO_PORT = { returned: 10_000, running: 30_000 }

export class Evidence {
  sockets = 0
  /** Whether its function has returned, or has run so long that it is taken to be the worker's main loop. */
  booted = false
  running = false
  declared = false
  /** Whether it has ever listened or declared itself ready. Any other readiness is only presumed. */
  proven = false

  constructor(
    private readonly readyWhen: MasterConfig['readyWhen'],
    /** How many sockets its predecessor listened on. */
    public expectedSockets: number,
  ) {}

  add(news: News): void {
    Object.assign(this, news)
    this.proven ||= this.declared || this.sockets > 0
  }

  get lacksSockets(): boolean {
    return this.sockets < this.expectedSockets
  }

  /** How long the sockets that it lacks are kept for it. Clients wait on them meanwhile, so a slow boot loses none. */
  get socketsWait(): number {
    return this.proven ? REST_OF_SOCKETS : NO_PORT.running
  }

  get isReady(): boolean {
    if (this.readyWhen === 'started') return true
    if (this.readyWhen === 'ready') return this.declared
    if (this.readyWhen === 'listening') return this.sockets > 0
    return this.declared || (!this.lacksSockets && (this.booted || this.sockets > 0))
  }

  /** Whether a worker that has been ready for `time` can be said to serve. */
  serves(time: number): boolean {
    return this.proven || this.readyWhen === 'started' || time >= NO_PORT[this.running ? 'running' : 'returned']
  }
}

export type News = Partial<Pick<Evidence, 'sockets' | 'booted' | 'running' | 'declared'>>
