// Runs in the master: what a worker has shown of itself, and whether it may therefore take traffic.
import { after, now } from '../../kit/clock'
import type { Readiness, Trial } from '../../launcher/attachment'

export const READY_WHEN = ['auto', 'listening', 'started', 'ready'] as const

/** How long a worker that listens may take to listen on the rest of its predecessor's sockets. */
const REST_OF_SOCKETS = 10_000
/** A worker that has not listened after this long is taken to need no port. One whose function still runs gets longer. */
const NO_PORT = { returned: 10_000, running: 30_000 }
/** A worker that never listened, and fails sooner than this, may have been waiting for its database all along. */
const LONGEST_BOOT = 60_000
const SHORT_LIFE = 1000

export class Evidence implements Readiness {
  sockets = 0
  /** Whether its function has returned, or has run so long that it is taken to be the worker's main loop. */
  booted = false
  running = false
  declared = false
  /** Whether it has ever listened or declared itself ready. Any other readiness is only presumed. */
  private proven = false
  readyAt: number | undefined
  private hasLeft = false
  private check: 'due' | 'running' | 'passed'
  /** How many sockets its predecessor listened on. */
  private expectedSockets: number
  /** Whether it takes over from a worker that served, so that presumed readiness is enough. */
  private readonly vouchedFor: boolean
  private readonly timers: (() => void)[] = []

  constructor(
    private readonly readyWhen: (typeof READY_WHEN)[number],
    predecessor: Evidence | undefined,
    private readonly trial: Trial | undefined,
    private readonly onProgress: (becameReady: boolean) => void,
  ) {
    this.check = trial?.check ? 'due' : 'passed'
    this.expectedSockets = predecessor?.sockets ?? 0
    this.vouchedFor = predecessor?.serves ?? false
  }

  /** Whether it may take no connection until it is ready. */
  get mustProveItself(): boolean {
    return this.trial !== undefined && (this.trial.check !== undefined || this.readyWhen === 'ready')
  }

  /** Whether it is ready and has asked for every socket that it is going to. */
  get complete(): boolean {
    return this.readyAt !== undefined && !this.lacksSockets
  }

  get serves(): boolean {
    if (this.readyAt === undefined || this.hasLeft) return false
    const needsNoPort = this.uptime >= NO_PORT[this.running ? 'running' : 'returned']
    return this.proven || this.vouchedFor || this.readyWhen === 'started' || needsNoPort
  }

  get hasBooted(): boolean {
    return this.readyAt !== undefined && (this.proven || (this.booted && !this.running))
  }

  get isShortLived(): boolean {
    return !this.proven && this.uptime < SHORT_LIFE
  }

  failedAtBoot(repeats: boolean): boolean {
    return !this.proven && this.uptime < LONGEST_BOOT && (this.running || repeats)
  }

  add(news: Partial<Pick<Evidence, 'sockets' | 'booted' | 'running' | 'declared'>>): void {
    if (this.hasLeft) return
    Object.assign(this, news)
    this.proven ||= this.declared || this.sockets > 0
    if (this.check === 'due' && this.looksReady) void this.runCheck()
    const becameReady = this.readyAt === undefined && this.looksReady && this.check === 'passed'
    if (becameReady) this.readyAt = now()
    if ((becameReady || news.sockets || news.booted) && this.lacksSockets) this.awaitSockets()
    this.onProgress(becameReady)
  }

  leave(): void {
    this.hasLeft = true
    for (const cancel of this.timers) cancel()
  }

  private get uptime(): number {
    return now() - (this.readyAt ?? now())
  }

  private get lacksSockets(): boolean {
    return this.sockets < this.expectedSockets
  }

  private get looksReady(): boolean {
    if (this.readyWhen === 'started') return true
    if (this.readyWhen === 'ready') return this.declared
    if (this.readyWhen === 'listening') return this.sockets > 0
    return this.declared || (!this.lacksSockets && (this.booted || this.sockets > 0))
  }

  /** The sockets that it lacks are kept for it for a while. Clients wait on them meanwhile, so a slow boot loses none. */
  private awaitSockets(): void {
    const doWithout = (): void => {
      // New code may need fewer sockets. A successor on trial gets no such doubt: a time-out is never success.
      if (this.readyAt !== undefined || !this.trial) this.expectedSockets = 0
      this.add({})
    }
    this.timers.push(after(this.proven ? REST_OF_SOCKETS : NO_PORT.running, doWithout))
  }

  private async runCheck(): Promise<void> {
    this.check = 'running'
    if (!(await this.trial?.check?.())) return
    this.check = 'passed'
    this.add({})
  }
}
