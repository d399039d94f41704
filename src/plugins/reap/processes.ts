// The machine's processes, as Linux's /proc shows them.
import { readdirSync } from 'node:fs'
import { attempt } from '../../kit/attempt'
import { readText } from '../../kit/files'

export interface Process {
  pid: number
  parent: number
  session: number
  /** In clock ticks since the machine's start. With the pid it names one process for good, though pids are reused. */
  startedAt: number
}

/** Undefined for one that is gone, or is a zombie. */
export function processOf(pid: number): Process | undefined {
  const stat = readText(`/proc/${pid}/stat`)
  // The name comes before, and may hold anything.
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ')
  if (!stat || fields[0] === 'Z') return undefined
  return { pid, parent: Number(fields[1]), session: Number(fields[3]), startedAt: Number(fields[19]) }
}

export function allProcesses(): Process[] {
  return readdirSync('/proc').flatMap((name) => (/^\d+$/.test(name) && processOf(Number(name))) || [])
}

export function isSame(one: Process, other: Process | undefined): boolean {
  return one.pid === other?.pid && one.startedAt === other.startedAt
}

export function hasVariable({ pid }: Process, assignment: string): boolean {
  return readText(`/proc/${pid}/environ`).split('\0').includes(assignment)
}

/** Signals the process only if its pid still names it. */
export function signalIfSame(target: Process, signal: NodeJS.Signals): void {
  if (isSame(target, processOf(target.pid))) attempt(() => process.kill(target.pid, signal))
}
