// Runs in the master: takes an unread connection from the worker that accepted it to one that has more room.
// The first worker keeps its copy until the second has answered, so no crash or stop on the way loses it.
import type { SendHandle } from 'node:child_process'
import type { Worker } from 'node:cluster'
import { within } from '../../kit/clock'
import type { BoundHandle } from '../../node/bind'
import { type Ask, converse } from '../protocol'
import type { Ports } from './ports'

/** A worker that does not say this soon that it has room is busy or hung, and is passed over until it does answer. */
const PATIENCE = 40
/** How many workers are asked for one connection. */
const MOST_ASKED = 4

export class Relay {
  /** In the order in which they were last asked. */
  private readonly peers = new Map<Worker, Ask>()
  private readonly silent = new WeakSet<Worker>()

  constructor(
    private readonly ports: Ports,
    /** Each worker's lasting connections. */
    private readonly counts: Map<Worker, number | undefined>,
  ) {}

  add(worker: Worker): void {
    const ask = converse(worker.process, (question, handle) => {
      if (question.ask === 'findRoom') return this.findRoom(worker, question.key, question.full)
      if (question.ask === 'free') return this.ports.closeUnused((kept) => kept.includes(question.key))
      return question.ask === 'pass' && this.pass(question.key, question.to, handle)
    })
    this.peers.set(worker, ask)
  }

  remove(worker: Worker): void {
    this.peers.delete(worker)
  }

  private async findRoom(asker: Worker, key: string, full: boolean): Promise<number | false> {
    const countOf = (worker: Worker): number => this.counts.get(worker) ?? 0
    const candidates = [...this.peers]
      .filter(([worker]) => worker !== asker && !this.silent.has(worker) && this.ports.isUser(worker, key))
      .filter(([worker]) => full || countOf(worker) < countOf(asker))
    if (!full) candidates.sort(([one], [other]) => countOf(one) - countOf(other))
    for (const [worker, ask] of candidates.slice(0, MOST_ASKED)) {
      if (this.peers.delete(worker)) this.peers.set(worker, ask)
      if (!(await this.hasRoom(worker, ask({ ask: 'hasRoom', key })))) continue
      // Until its next report, so that connections which come together do not all go to it.
      if (this.counts.has(worker)) this.counts.set(worker, countOf(worker) + 1)
      return worker.id
    }
    return false
  }

  private async hasRoom(worker: Worker, answer: Promise<unknown>): Promise<unknown> {
    if (await within(PATIENCE, answer)) return answer
    this.silent.add(worker)
    void answer.then(() => this.silent.delete(worker))
    return false
  }

  private async pass(key: string, to: number, handle: SendHandle): Promise<boolean> {
    const [, ask] = [...this.peers].find(([worker]) => worker.id === to) ?? []
    const adopted = handle && (await ask?.({ ask: 'adopt', key }, { handle }))
    ;(handle as BoundHandle | undefined)?.close()
    return adopted === true
  }
}
