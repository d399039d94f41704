// Runs in the master: how a worker ended, as a cause and in words.
import type { ExitCause } from '../../contract'
import { type CrashReport, isLoadError, summaryOf } from '../../node/crash-reports'

/** Node's own exit code for a flag that it does not know. */
const BAD_FLAG = 9
const ABORT_ON_WINDOWS = 134
/** A shell's exit codes for SIGINT and SIGTERM, which some handlers use. */
const SIGNAL_CODES = [130, 143]

/** What the master learns of a worker before its process ends. */
export interface WorkerHistory {
  reachedThrong?: boolean
  /** Why it began to stop, if it did. */
  stoppedFor?: ExitCause
  /** Why the master sent it SIGKILL, if it did. */
  killedFor?: string
  crash?: CrashReport
}

export interface Exit {
  code: number | null
  signal: string | null
  cause: ExitCause
  /** What happened, as the rest of a sentence about the worker. */
  how: string
  failed: boolean
  /** Whether the same will happen to every worker until someone changes the code or its flags. */
  isPermanent?: boolean
}

export function judgeExit(
  code: number | null,
  signal: string | null,
  history: WorkerHistory,
  stopSignals: readonly string[],
): Exit {
  const cause = causeOf(code, signal, history, stopSignals)
  const failed = cause === 'crash' || cause === 'kill'
  const isPermanent = history.crash ? isLoadError(history.crash) : code === BAD_FLAG && !history.reachedThrong
  return { code, signal, cause, failed, isPermanent, how: inWords(code, signal, history) }
}

/** The first line that fits decides. The comment on `ExitCause` mirrors them. */
function causeOf(
  code: number | null,
  signal: string | null,
  { stoppedFor, killedFor }: WorkerHistory,
  stopSignals: readonly string[],
): ExitCause {
  if (stoppedFor === 'crash') return 'crash'
  if (signal === 'SIGKILL' && killedFor !== undefined) return 'kill'
  if (code === 0) return stoppedFor ?? 'leave'
  // A stop signal ends a worker that has not reached throng().
  if (signal && stopSignals.includes(signal)) return stoppedFor ?? 'leave'
  if (stoppedFor && code && SIGNAL_CODES.includes(code)) return stoppedFor
  return 'crash'
}

function inWords(code: number | null, signal: string | null, { killedFor, crash }: WorkerHistory): string {
  if (signal === 'SIGKILL')
    return `was killed by SIGKILL${killedFor === undefined ? ', perhaps for lack of memory' : `: ${killedFor}`}`
  const end = signal ? `was killed by ${signal}` : `exited with code ${code}`
  if (crash) return `${end} (${summaryOf(crash)})`
  const hasAborted = signal === 'SIGABRT' || (code === ABORT_ON_WINDOWS && process.platform === 'win32')
  return hasAborted ? `${end}, most likely because it ran out of heap` : end
}
