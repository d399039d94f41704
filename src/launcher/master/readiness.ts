// Runs in the master: follows one worker's boot, and applies the rules of served.ts to it as time passes.
import type { Log } from '../../contract'
import { after, now } from '../../kit/clock'
import type { Member } from './member'
import {
  type Expected,
  expectedOf,
  IS_READY,
  isShortOfSockets,
  NO_SOCKETS,
  type Progress,
  type ReadyWhen,
  type Served,
  unionOf,
} from './served'
import type { Successor } from './successor'

/** How long a worker that listens may take to listen on the rest of its slot's sockets. */
const REST_OF_SOCKETS = 10_000
/** A worker that has not listened after this long is taken to need no port. One whose function still runs gets longer. */
const NO_PORT = { finished: 10_000, running: 30_000 }
/** A worker that never listened, and fails sooner than this, may count as a failed boot: it may have awaited its database. */
const LONGEST_BOOT = 60_000
const SHORT_LIFE = 1000

const timeForFunction = ({ timeout }: { timeout: number }): number => Math.min(NO_PORT.running, timeout / 2)

export class Readiness<M extends Member> {
  readyAt: number | undefined
  private readonly progress: Progress = { ...NO_SOCKETS, booted: false, finished: false, declared: false }
  /** The record that it must match, and how far it must get for that. The record is fixed once it is ready. */
  private before: Served | undefined
  private expected: Expected = expectedOf(undefined, false)
  /** Whether it has ever listened or declared itself ready. Without that, it may still be booting though it is ready. */
  private hasServed = false
  /** Every port that it has had, and the most sockets that it has had at once since it got ready. */
  private had = NO_SOCKETS
  /** What its slot's record has now. For a successor, this follows the old worker as that opens and closes servers. */
  private inSlot = NO_SOCKETS
  private check: 'due' | 'running' | 'passed'
  /** The error that ended its function, if the process lived on. */
  private thrown: string | undefined
  /** Whether the time for a successor to finish its function is over. That time runs from the fork. */
  private isOverdue = false
  private isFrozen = false
  private readonly cancelTimers: (() => void)[] = []

  constructor(
    private readonly config: { readyWhen: ReadyWhen; log: Log },
    /** Its slot's record when it was forked. */
    private readonly atFork: Served | undefined,
    private readonly successor: Successor<M> | undefined,
    private readonly onProgress: (becameReady: boolean) => void,
  ) {
    this.compareWith(atFork)
    this.check = successor?.conditions.check ? 'due' : 'passed'
    if (successor) this.waitForFunction(successor)
  }

  /** Whether it is ready, and listens on every socket that it is expected to. */
  get hasAllSockets(): boolean {
    return this.readyAt !== undefined && !this.lacksSockets
  }

  get isShortOfSockets(): boolean {
    return isShortOfSockets(this.progress, this.had, this.inSlot)
  }

  /** What it has shown, once it is ready. If the old worker served until then, this one is trusted to serve too. */
  get shown(): Served | undefined {
    if (this.readyAt === undefined) return undefined
    const isTrusted = this.before?.isServing || this.config.readyWhen === 'started'
    return { ...this.progress, isServing: !this.isFrozen && (this.hasServed || isTrusted || this.needsNoPort) }
  }

  /** Its slot's record. A worker that may still be booting, though it counts as ready, leaves the earlier one in place. */
  get record(): Served | undefined {
    const { shown, before } = this
    if (!shown || !before || this.bootSucceeded || this.needsNoPort) return shown
    return { ...before, isServing: shown.isServing }
  }

  /** Whether it has got through its boot for certain. */
  get bootSucceeded(): boolean {
    return this.readyAt !== undefined && (this.hasServed || this.progress.finished)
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
    return !this.hasServed && this.uptime < LONGEST_BOOT && (this.isRunning || repeatsError)
  }

  /** Takes its slot's record. While a successor starts, that changes as the old worker opens and closes servers. */
  compareWith(served: Served | undefined): void {
    this.inSlot = served ?? NO_SOCKETS
    if (this.readyAt !== undefined) return
    // Never fewer sockets than at the fork: an old worker may close its servers because it is failing.
    this.before = this.inSlot.sockets < (this.atFork?.sockets ?? 0) ? this.atFork : served
    const successor = this.config.readyWhen === 'auto' ? this.successor : undefined
    this.expected = expectedOf(this.before, successor !== undefined, successor?.conditions.enoughPorts)
    // What it has shown already is judged anew, and may now make it ready or fail it.
    if (this.progress.booted || this.hasServed) this.update({})
  }

  update(news: Partial<Progress>): void {
    if (this.isFrozen) return
    const { booted, declared, sockets } = Object.assign(this.progress, news)
    this.hasServed ||= declared || sockets > 0
    if (this.successor) this.judgeFunction(this.successor)
    const meetsRule = IS_READY[this.config.readyWhen](this.progress, this.expected)
    // Only after the boot, so that the check meets every server that the app has begun to listen on.
    if (meetsRule && booted && this.check === 'due') void this.runCheck()
    const becameReady = meetsRule && this.check === 'passed' && this.readyAt === undefined
    if (becameReady) this.readyAt = now()
    this.had = unionOf(this.had, { ports: this.progress.ports, sockets: this.readyAt === undefined ? 0 : sockets })
    if ((becameReady || news.sockets || news.booted) && this.lacksSockets) this.waitForSockets()
    this.onProgress(becameReady)
  }

  /** Its function will never finish, though the process lives on. */
  threw(error: string): void {
    this.thrown = error
    this.update({})
  }

  /** The worker is stopping. What it had shown until then is what its replacement is compared with. */
  freeze(): void {
    this.isFrozen = true
    for (const cancel of this.cancelTimers) cancel()
  }

  private get uptime(): number {
    return now() - (this.readyAt ?? now())
  }

  /** Whether its function has run for a second and has not returned, though it may have thrown. */
  private get isRunning(): boolean {
    return this.progress.booted && !this.progress.finished
  }

  private get needsNoPort(): boolean {
    return this.uptime >= NO_PORT[this.isRunning ? 'running' : 'finished']
  }

  private get lacksSockets(): boolean {
    return this.progress.sockets < this.expected.sockets
  }

  /**
   * New code may need fewer sockets than its slot had, so after a while they are no longer expected. Clients wait on
   * them meanwhile. A successor that is not ready yet goes on waiting, until its own timeout.
   */
  private waitForSockets(): void {
    const giveUp = (): void => {
      if (this.readyAt === undefined && this.successor) return
      this.expected.sockets = this.expected.enoughSockets = 0
      this.update({})
    }
    this.cancelTimers.push(after(this.hasServed ? REST_OF_SOCKETS : NO_PORT.running, giveUp))
  }

  private waitForFunction(successor: Successor<M>): void {
    const giveUp = (): void => {
      this.isOverdue = true
      if (this.expected.finished) this.update({})
    }
    this.cancelTimers.push(after(timeForFunction(successor.conditions), giveUp))
  }

  /**
   * A successor that must finish its function has failed if that has thrown. But new code may have made the function a
   * loop that never finishes, so once it is overdue that is no longer expected.
   */
  private judgeFunction(successor: Successor<M>): void {
    if (!this.expected.finished || this.progress.finished || this.progress.declared) return
    const name = `worker ${successor.member?.id}`
    if (this.thrown !== undefined) successor.refuse(`${name} failed to start (${this.thrown})`)
    else if (this.isOverdue) {
      this.config.log.warn(
        `${name} is still starting after ${timeForFunction(successor.conditions)} ms; assuming that its code is a ` +
          "loop that never finishes, and waiting for it no longer. Call process.send('ready') when it is ready",
      )
      this.expected.finished = false
    }
  }

  private async runCheck(): Promise<void> {
    this.check = 'running'
    if (!(await this.successor?.passesCheck())) return
    this.check = 'passed'
    this.update({})
  }
}
