// The log, and how errors and workers are written in it.
import type { Log, Logger, LogLevel } from '../contract'
import { attempt } from './attempt'

export const LEVELS: readonly LogLevel[] = ['debug', 'info', 'warn', 'error']

/** The global that holds this process's log, for helpers that have no `self`. */
export const PROCESS_LOG = Symbol.for('thronged.log')

/** Past this many different warnings, `once` no longer remembers them. */
const MOST_REMEMBERED = 1000

/** Shows control characters as escapes, so that no text can forge a line or drive the terminal. */
export function oneLine(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`)
}

/** The stack of an error, or the text of whatever else was thrown. */
export function stackOf(error: unknown): string {
  return (error instanceof Error && error.stack) || textOf(error)
}

/** `String(value)`, also for values that refuse it. */
export function textOf(value: unknown): string {
  return attempt(() => String(value)) ?? Object.prototype.toString.call(value)
}

function ignore(): void {}

/** Once the reader of a pipe has gone, each write to it is an `error` event, which would end the process. */
export function outliveLogReader(): void {
  for (const stream of [process.stdout, process.stderr]) stream.off('error', ignore).on('error', ignore)
}

export interface LogOutput {
  /** Takes the lines that no logger does. */
  write(text: string): void
  /** Called before a logger is, since it may write to stdout or stderr. */
  unblock?(): void
}

export function createLog(
  logger: Logger | false | undefined,
  least: LogLevel | 'silent',
  output: LogOutput = { write: console.error },
): Log {
  const writer = (level: LogLevel) => (message: string, detail?: string) => {
    if (logger === false || least === 'silent' || LEVELS.indexOf(level) < LEVELS.indexOf(least)) return
    const line = [`thronged: ${message}`, ...(detail?.split('\n') ?? [])].map(oneLine).join('\n  ')
    outliveLogReader()
    try {
      if (logger) output.unblock?.()
      ;(logger?.[level] ?? logger?.log ?? output.write).call(logger, line)
    } catch {
      output.write(line)
    }
  }
  const said = new Set<string>()
  const log: Log = {
    debug: writer('debug'),
    info: writer('info'),
    warn: writer('warn'),
    error: writer('error'),
    once(message) {
      if (said.has(message)) return
      if (said.size < MOST_REMEMBERED) said.add(message)
      log.warn(message)
    },
  }
  Reflect.defineProperty(globalThis, PROCESS_LOG, { value: log, configurable: true })
  return log
}

/** For helpers that have no `self`, and that may run without a cluster. */
export function processLog(): Log {
  return Reflect.get(globalThis, PROCESS_LOG) ?? createLog(undefined, 'warn')
}

/** A worker as the log names it. */
export function nameOf({ id, slot, pid }: { id: number; slot: number; pid: number }): string {
  return `worker ${id} (slot ${slot}, pid ${pid})`
}
