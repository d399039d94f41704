// Runs in the master: a successor, from the call of `cluster.replace()` until it takes over its slot or fails.
// It touches no process and no clock.
import { deferred } from '../../kit/deferred'
import { textOf } from '../../kit/log'
import type { Member } from './member'

/** The options of `cluster.replace()`, once they have been read. */
export interface Conditions<M> {
  timeout: number
  settle: number
  /** For the old worker. */
  grace?: number | undefined
  check?: ((successor: M) => Promise<unknown>) | undefined
  confirm?: ((successor: M) => Promise<unknown>) | undefined
  enoughPorts?: number | undefined
  tag?: unknown
  reason?: string | undefined
}

/** How often a successor that is not fit to take over is looked at again. */
const RECHECK = 100

export class Successor<M extends Member> {
  /** Its process. Undefined while it waits for room. */
  member: M | undefined
  readonly outcome = deferred<M>()
  private isOver = false
  private cancelTimer = (): void => {}

  /** `decide` has the pool give it the slot, or retire it. */
  constructor(
    readonly conditions: Conditions<M>,
    private readonly after: (time: number, action: () => void) => () => void,
    private readonly decide: (takesOver: boolean) => void,
  ) {}

  forked(member: M): void {
    const { timeout } = this.conditions
    this.member = member
    this.wait(timeout, () => this.refuse(`worker ${member.id} was not ready within ${timeout} ms`))
  }

  /** Resolves to whether it has passed. If not, it has been refused. */
  passesCheck(): Promise<boolean> {
    return this.passes(
      this.conditions.check,
      (error) => `worker ${this.member?.id} failed its check (${textOf(error)})`,
    )
  }

  ready(): void {
    const { settle, confirm } = this.conditions
    this.afterStayingUp(settle, async () => {
      if (!confirm) return this.takeOver()
      const explain = (error: unknown): string => (error instanceof Error ? error.message : textOf(error))
      // `confirm` may have blocked the master, so the process's exit may be waiting to be read.
      if (await this.passes(confirm, explain)) this.afterStayingUp(0, () => this.takeOver())
    })
  }

  /** Its process has left or died. */
  lost(how: string): void {
    const when = this.member?.readyAt === undefined ? 'before it was ready' : 'before it had settled'
    this.fail(`worker ${this.member?.id} ${how} ${when}`)
  }

  fail(reason: string): void {
    this.isOver = true
    this.cancelTimer()
    this.outcome.reject(new Error(reason))
  }

  /** Whether nothing that is known now speaks against a takeover. */
  private get isFit(): boolean {
    return !this.member?.isLeaving && !this.member?.isShortOfSockets
  }

  /** Calls `action` if the process is fit after `time`. If not, it has `timeLeft` in all to get fit, and `time` begins anew. */
  private afterStayingUp(time: number, action: () => void, timeLeft = this.conditions.timeout): void {
    const tryAgain = (left: number): void => this.afterStayingUp(time, action, left)
    this.wait(time, () => (this.isFit ? action() : this.whenFit(timeLeft, tryAgain)))
  }

  /**
   * Calls `action` once the process is fit, or refuses it after `timeLeft`. An app that closes a server may listen again,
   * as when it first tests whether its port is free. One that is leaving usually ends first, and `lost` then says how.
   */
  private whenFit(timeLeft: number, action: (timeLeft: number) => void): void {
    const { id, isLeaving } = this.member as M
    if (this.isFit) action(timeLeft)
    else if (timeLeft > 0) this.wait(RECHECK, () => this.whenFit(timeLeft - RECHECK, action))
    else this.refuse(`worker ${id} ${isLeaving ? 'began to leave' : 'closed a server'} before it had settled`)
  }

  private wait(time: number, action: () => void): void {
    this.cancelTimer()
    if (!this.isOver) this.cancelTimer = this.after(time, action)
  }

  private async passes(step: Conditions<M>['check'], explain: (error: unknown) => string): Promise<boolean> {
    try {
      await step?.(this.member as M)
      return true
    } catch (error) {
      this.refuse(explain(error))
      return false
    }
  }

  private takeOver(): void {
    this.isOver = true
    this.decide(true)
    this.outcome.resolve(this.member as M)
  }

  refuse(reason: string): void {
    if (this.isOver) return
    this.fail(reason)
    this.decide(false)
  }
}
