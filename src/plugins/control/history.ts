// Runs in the master: what has happened to the workers, for `throngctl status`.
import type { Cluster } from '../../contract'
import { MAX_EVENTS, type Status, type StatusEvent } from './protocol'

export class History {
  lastCrash: Status['lastCrash'] = null
  private readonly restarts = new Map<number, number>()
  private latest: StatusEvent[] = []

  /** `reloads` gives the outcomes of the latest reloads, or undefined where no plugin keeps them. */
  constructor(
    cluster: Cluster,
    private readonly reloads: () => NonNullable<Status['lastReload']>[] | undefined,
  ) {
    const replaced = new Set<number>()
    cluster.on('replace', ({ id, slot }, reason = 'a plugin or the app asked for it') => {
      replaced.add(id)
      if (reason !== 'reload') this.countRestart(slot)
      // A reload is one event where its outcome is known, so that it does not push all others out.
      if (reason !== 'reload' || !reloads()) this.add(slot, `worker ${id} was replaced: ${reason}`)
    })
    cluster.on('exit', ({ id, slot }, _code, _signal, cause, how) => {
      const wasReplaced = replaced.delete(id)
      if (cause !== 'crash' && cause !== 'kill' && cause !== 'leave') return
      // A successor that fails beside an older worker has not restarted the slot.
      const wasSuccessor = (cluster.owner(slot)?.id ?? id) < id
      if (!wasSuccessor && !wasReplaced && slot < cluster.count) this.countRestart(slot)
      if (cause !== 'leave') this.lastCrash = { at: Date.now(), id, slot, how }
      this.add(slot, `worker ${id} ${how}`)
    })
  }

  restartsOf(slot: number): number {
    return this.restarts.get(slot) ?? 0
  }

  events(): StatusEvent[] {
    const reloads = (this.reloads() ?? []).map(({ at, result, reason }) => {
      const outcome = result === 'abandoned' ? 'reload abandoned' : result
      return { at, slot: null, reason: reason ? `${outcome}: ${reason}` : outcome }
    })
    return [...this.latest, ...reloads].sort((one, other) => one.at - other.at).slice(-MAX_EVENTS)
  }

  private countRestart(slot: number): void {
    this.restarts.set(slot, this.restartsOf(slot) + 1)
  }

  private add(slot: number, reason: string): void {
    this.latest = [...this.latest, { at: Date.now(), slot, reason }].slice(-MAX_EVENTS)
  }
}
