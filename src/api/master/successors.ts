// Runs in the master: puts a successor on trial beside a worker, for `cluster.replace()`. It touches no process or clock.
import { deferred } from '../../kit/deferred'
import { textOf } from '../../kit/log'
import type { Claim, Member, Pool } from '../../launcher/master/pool'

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
  /** The most processes that successors may bring the cluster to, beyond one for each slot. */
  surge = Infinity
  readonly trials = new Map<number, Trial<M>>()

  constructor(readonly pool: Pool<M>) {}

  async replace({ id, slot }: { id?: number; slot: number }, conditions: Conditions<M>): Promise<M> {
    const holders = this.pool.holders()
    const running = this.trials.get(slot)
    if (this.pool.isStopped) throw new Error('the cluster is stopping')
    if (!(slot in holders)) throw new Error(`there is no slot ${slot}`)
    if (id !== undefined && id !== holders[slot]?.id) {
      if (id !== running?.successor?.id) throw new Error(`worker ${id} is gone or already stopping`)
      return this.replace(await running.outcome.promise, conditions)
    }
    if (running) return running.outcome.promise
    const trial = new Trial(this, slot, conditions)
    this.trials.set(slot, trial)
    this.pool.claim(slot, trial)
    return trial.outcome.promise
  }
}

class Trial<M extends Member> implements Claim<M> {
  readonly outcome = deferred<M>()
  readonly tag: unknown
  readonly check: Claim<M>['check']
  successor: M | undefined
  private cancelTimer = (): void => {}

  constructor(
    private readonly all: Successors<M>,
    private readonly slot: number,
    private readonly conditions: Conditions<M>,
  ) {
    const { tag, check } = conditions
    this.tag = tag
    this.check = check && (() => this.passes(check, (id, error) => `worker ${id} failed its check (${textOf(error)})`))
  }

  offer(extra: number, fork: () => M): void {
    if (extra >= this.all.surge) return
    const { timeout } = this.conditions
    this.successor = fork()
    const late = `worker ${this.successor.id} was not ready within ${timeout} ms`
    this.cancelTimer = this.all.pool.host.after(timeout, () => this.refuse(late))
  }

  ready(): void {
    const { settle, confirm } = this.conditions
    const settled = async (): Promise<void> => {
      if (!confirm || (await this.passes(confirm, (_, error) => (error as Error).message))) this.promote()
    }
    this.cancelTimer()
    if (settle > 0) this.cancelTimer = this.all.pool.host.after(settle, settled)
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
    this.all.pool.decide(this.slot, 'successor', this.conditions.grace)
    this.outcome.resolve(this.successor as M)
  }

  private refuse(reason: string): void {
    if (!this.end()) return
    this.all.pool.decide(this.slot, 'holder')
    this.outcome.reject(new Error(reason))
  }

  /** Returns whether it was still on. */
  private end(): boolean {
    this.cancelTimer()
    return this.all.trials.get(this.slot) === this && this.all.trials.delete(this.slot)
  }
}
