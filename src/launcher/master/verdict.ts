// Runs in the master: how a worker ended, in words and as a cause.
import type { ExitCause } from '../../contract'
import { type CrashReport, isLoadError, summaryOf } from '../../node/crash-reports'
import type { Config } from '../options'

/** Node's own exit code for a flag that it does not know. */
const BAD_FLAG = 9

export interface Exit {
  code: number | null
  signal: string | null
  cause: ExitCause
  /** What happened, as the rest of a sentence about the worker. */
  how: string
  failed: boolean
  /** Whether the same will happen to every worker until someone changes the code or its flags. */
  incurable?: boolean
}

/** What the master knew of a worker before its process ended. */
export interface Circumstances {
  /** Why it began to stop, if it did. */
  cause?: ExitCause
  killedFor?: string
  crash?: CrashReport
  /** Whether it reached throng(). */
  greeted?: boolean
}

export function judgeExit(
  code: number | null,
  signal: NodeJS.Signals | null,
  known: Circumstances,
  config: Config,
): Exit {
  const { crash, killedFor } = known
  const killed = signal === 'SIGKILL' && killedFor !== undefined
  // A stop signal ends a worker that is still booting, and some handlers exit as a shell would report one.
  const stopped = signal
    ? signal === config.stopSignal || config.signals.includes(signal)
    : known.cause !== undefined && (code === 130 || code === 143)
  const failed = known.cause === 'crash' || (code !== 0 && !stopped)
  let how = signal ? `was killed by ${signal}` : `exited with code ${code}`
  if (killed) how += `: ${killedFor}`
  else if (signal === 'SIGKILL') how += ', perhaps for lack of memory'
  else if (crash) how += ` (${summaryOf(crash)})`
  const cause = killed && known.cause !== 'crash' ? 'kill' : failed ? 'crash' : (known.cause ?? 'leave')
  const incurable = crash ? isLoadError(crash) : code === BAD_FLAG && !known.greeted
  return { code, signal, how, failed, cause, incurable }
}
