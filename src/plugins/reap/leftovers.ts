// Finds the processes that one worker started, and ends them.
import { setTimeout as sleep } from 'node:timers/promises'
import { now } from '../../kit/clock'
import { allProcesses, hasVariable, isSame, type Process, processOf, signalIfSame } from './processes'

const POLL = 25
/** A process can fork between the search and its SIGKILL, so the search is repeated up to this many times. */
const KILL_ROUNDS = 10

/**
 * Those of `all` that are known or marked as the worker's, and their descendants. A process in a session of its own has
 * been detached, and is spared with all below it, unless it is known.
 */
export function leftoversAmong(
  all: readonly Process[],
  known: readonly Process[],
  session: number,
  isMarked: (candidate: Process) => boolean,
): Process[] {
  const found = new Set(all.filter((one) => known.some((other) => isSame(one, other))))
  const sessions = new Set([session, ...[...found].map((one) => one.session)])
  const attached = all.filter((one) => sessions.has(one.session))
  for (const one of attached) if (isMarked(one)) found.add(one)
  for (const { pid } of found) for (const one of attached) if (one.parent === pid) found.add(one)
  return [...found]
}

export class Leftovers {
  /** By pid: the children that the worker has reported, and later whatever has been found. */
  readonly known = new Map<number, Process>()

  /** `mark` is the variable, as `name=value`, that the worker's processes inherit. */
  constructor(private readonly mark: string) {}

  /** Resolves to how many there were. */
  async end(grace: number): Promise<number> {
    const found = this.find()
    for (const one of found) signalIfSame(one, 'SIGTERM')
    const deadline = now() + grace
    while (now() < deadline && found.some((one) => isSame(one, processOf(one.pid)))) await sleep(POLL)
    if (found.length > 0) this.kill()
    return found.length
  }

  kill(): void {
    const killed = new Set<number>()
    for (let round = 0; round < KILL_ROUNDS; round++) {
      const rest = this.find().filter(({ pid }) => !killed.has(pid))
      if (rest.length === 0) return
      for (const one of rest) {
        signalIfSame(one, 'SIGKILL')
        killed.add(one.pid)
      }
    }
  }

  private find(): Process[] {
    const others = allProcesses().filter(({ pid }) => pid !== process.pid)
    const session = processOf(process.pid)?.session ?? -1
    const found = leftoversAmong(others, [...this.known.values()], session, (one) => hasVariable(one, this.mark))
    // Once its parent has ended, nothing else may tie a process to the worker.
    for (const one of found) this.known.set(one.pid, one)
    return found
  }
}
