// Runs in the master: replaces a worker with a successor, for `cluster.replace()`. It touches no process or clock.
import { deferred } from '../../kit/deferred'
import { textOf } from '../../kit/log'
import type { Claim, Member, Pool } from './pool'

export interface Conditions<M> {
  timeout: number
  settle: number
  /** For the old worker. */
  grace?: number | undefined
  check?: ((successor: M) => Promise<unknown>) | undefined
  confirm?: ((successor: M) => Promise<unknown>) | undefined
  tag?: unknown
}

export class Successors<M extends Member> {
  /** The most processes beyond one for each slot. With 0, a worker exits before its successor is forked. */
  surge = Infinity
  /** Those in progress, by slot. */
  readonly replacements = new Map<number, Replacement<M>>()

  constructor(readonly pool: Pool<M>) {}

  async replace({ id, slot }: { id?: number; slot: number }, conditions: Conditions<M>): Promise<M> {
    const holders = this.pool.holders()
    const running = this.replacements.get(slot)
    if (this.pool.isStopped) throw new Error('the cluster is stopping')
    if (!(slot in holders)) throw new Error(`there is no slot ${slot}`)
    if (id !== undefined && id !== holders[slot]?.id) {
      if (id !== running?.successor?.id) throw new Error(`worker ${id} is gone or already stopping`)
      return this.replace(await running.outcome.promise, conditions)
    }
    if (running) return running.outcome.promise
    const replacement = new Replacement(this, slot, conditions)
    this.replacements.set(slot, replacement)
    this.pool.claim(slot, replacement)
    return replacement.outcome.promise
  }
}

/** One attempt to replace a slot's worker. */
class Replacement<M extends Member> implements Claim<M> {
  readonly outcome = deferred<M>()
  readonly tag: unknown
  readonly grace: number | undefined
  readonly check: Claim<M>['check']
  successor: M | undefined
  private cancelTimer = (): void => {}

  constructor(
    private readonly successors: Successors<M>,
    private readonly slot: number,
    private readonly conditions: Conditions<M>,
  ) {
    const { tag, grace, check } = conditions
    this.tag = tag
    this.grace = grace
    this.check = check && (() => this.passes(check, (id, error) => `worker ${id} failed its check (${textOf(error)})`))
  }

  get surge(): number {
    return this.successors.surge
  }

  forked(successor: M): void {
    const { timeout } = this.conditions
    this.successor = successor
    const late = `worker ${successor.id} was not ready within ${timeout} ms`
    this.cancelTimer = this.successors.pool.host.after(timeout, () => this.refuse(late))
  }

  ready(): void {
    const { settle, confirm } = this.conditions
    const settled = async (): Promise<void> => {
      const explain = (_id: number, error: unknown): string => (error instanceof Error ? error.message : textOf(error))
      if (!confirm || (await this.passes(confirm, explain))) this.promote()
    }
    this.cancelTimer()
    if (settle > 0) this.cancelTimer = this.successors.pool.host.after(settle, settled)
    else void settled()
  }

  lost({ id, readyAt }: M, how: string): void {
    const when = readyAt === undefined ? 'before it was ready' : 'before it had settled'
    this.cancel(`worker ${id} ${how} ${when}`)
  }

  cancel(reason: string): void {
    if (this.end()) this.outcome.reject(new Error(reason))
  }

  private async passes(
    step: (successor: M) => Promise<unknown>,
    explain: (id: number, error: unknown) => string,
  ): Promise<boolean> {
    const successor = this.successor as M
    try {
      await step(successor)
      return true
    } catch (error) {
      this.refuse(explain(successor.id, error))
      return false
    }
  }

  private promote(): void {
    if (!this.end()) return
    this.successors.pool.decide(this.slot, 'successor')
    this.outcome.resolve(this.successor as M)
  }

  private refuse(reason: string): void {
    if (!this.end()) return
    this.successors.pool.decide(this.slot, 'holder')
    this.outcome.reject(new Error(reason))
  }

  /** Returns whether this replacement was still in progress. */
  private end(): boolean {
    this.cancelTimer()
    return this.successors.replacements.get(this.slot) === this && this.successors.replacements.delete(this.slot)
  }
}
