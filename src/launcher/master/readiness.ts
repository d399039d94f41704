// Runs in the master: when a worker counts as ready, and when it is known to serve.
import { after, now } from '../../kit/clock'

/** What a worker has shown so far. */
interface Progress {
  /** How many sockets it listens on, and how many its predecessor did. */
  sockets: number
  expectedSockets: number
  /** Whether its function has returned, or is still `running` after a second. */
  booted: boolean
  running: boolean
  /** Whether the app has called `self.ready()`, or sent such a message. */
  declared: boolean
}

/** For each value of `readyWhen`. The table in docs/life-cycle.md mirrors this one. */
export const IS_READY = {
  auto: ({ declared, booted, sockets, expectedSockets }: Progress) =>
    declared || (sockets >= expectedSockets && (booted || sockets > 0)),
  listening: ({ sockets }: Progress) => sockets > 0,
  started: () => true,
  ready: ({ declared }: Progress) => declared,
}

export type ReadyWhen = keyof typeof IS_READY

/** How long a worker that listens may take to listen on the rest of its predecessor's sockets. */
const REST_OF_SOCKETS = 10_000
/** A worker that has not listened after this long is taken to need no port. One whose function still runs gets longer. */
const NO_PORT = { returned: 10_000, running: 30_000 }
/** A worker that never listened, and fails sooner than this, may have been waiting for its database all along. */
const LONGEST_BOOT = 60_000
const SHORT_LIFE = 1000

/** For a worker that is to take over from one that still serves. It is not ready until `check` resolves to true. */
export interface Takeover {
  check?: (() => Promise<boolean>) | undefined
}

export class Readiness {
  readyAt: number | undefined
  private readonly progress: Progress
  /** Whether it has ever listened or declared itself ready. Without that, it may still be booting though it is ready. */
  private hasServed = false
  /** A worker whose predecessor served is trusted to serve as soon as it is ready. */
  private readonly predecessorServed: boolean
  private check: 'due' | 'running' | 'passed'
  private hasLeft = false
  private readonly cancelTimers: (() => void)[] = []

  constructor(
    private readonly readyWhen: ReadyWhen,
    predecessor: Readiness | undefined,
    private readonly takeover: Takeover | undefined,
    private readonly onProgress: (becameReady: boolean) => void,
  ) {
    const expectedSockets = predecessor?.progress.sockets ?? 0
    this.progress = { sockets: 0, expectedSockets, booted: false, running: false, declared: false }
    this.predecessorServed = predecessor?.isServing ?? false
    this.check = takeover?.check ? 'due' : 'passed'
  }

  /** Whether it may take no connection until it is ready. */
  get acceptsOnlyWhenReady(): boolean {
    return this.takeover !== undefined && (this.takeover.check !== undefined || this.readyWhen === 'ready')
  }

  /** Whether it is ready, and listens on every socket that it is expected to. */
  get hasAllSockets(): boolean {
    return this.readyAt !== undefined && !this.lacksSockets
  }

  get isServing(): boolean {
    if (this.readyAt === undefined || this.hasLeft) return false
    const needsNoPort = this.uptime >= NO_PORT[this.progress.running ? 'running' : 'returned']
    return this.hasServed || this.predecessorServed || this.readyWhen === 'started' || needsNoPort
  }

  /** Whether it has got through its boot for certain. */
  get bootSucceeded(): boolean {
    return this.readyAt !== undefined && (this.hasServed || (this.progress.booted && !this.progress.running))
  }

  /** Whether it has run only briefly, and shown no sign of serving. */
  get isShortLived(): boolean {
    return !this.hasServed && this.uptime < SHORT_LIFE
  }

  /**
   * Whether a worker that has failed never got past its boot, though it counted as ready: its function had not
   * returned, or it `repeatsError` of the worker that failed before it.
   */
  failedAtBoot(repeatsError: boolean): boolean {
    return !this.hasServed && this.uptime < LONGEST_BOOT && (this.progress.running || repeatsError)
  }

  update(news: Partial<Progress>): void {
    if (this.hasLeft) return
    const { booted, declared, sockets } = Object.assign(this.progress, news)
    this.hasServed ||= declared || sockets > 0
    const meetsRule = IS_READY[this.readyWhen](this.progress)
    // Only after the boot, so that the check meets every server that the app has begun to listen on.
    if (meetsRule && booted && this.check === 'due') void this.runCheck()
    const becameReady = meetsRule && this.check === 'passed' && this.readyAt === undefined
    if (becameReady) this.readyAt = now()
    if ((becameReady || news.sockets || news.booted) && this.lacksSockets) this.waitForSockets()
    this.onProgress(becameReady)
  }

  /** The worker is stopping. What it had shown until then is what its replacement is compared with. */
  freeze(): void {
    this.hasLeft = true
    for (const cancel of this.cancelTimers) cancel()
  }

  private get uptime(): number {
    return now() - (this.readyAt ?? now())
  }

  private get lacksSockets(): boolean {
    return this.progress.sockets < this.progress.expectedSockets
  }

  /**
   * New code may need fewer sockets than its predecessor had, so after a while they are no longer expected. Clients wait
   * on them meanwhile. A successor that is not ready yet goes on waiting, since its old worker still serves.
   */
  private waitForSockets(): void {
    const giveUp = (): void => {
      if (this.readyAt !== undefined || !this.takeover) this.update({ expectedSockets: 0 })
    }
    this.cancelTimers.push(after(this.hasServed ? REST_OF_SOCKETS : NO_PORT.running, giveUp))
  }

  private async runCheck(): Promise<void> {
    this.check = 'running'
    if (!(await this.takeover?.check?.())) return
    this.check = 'passed'
    this.update({})
  }
}
