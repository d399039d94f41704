// Runs in a worker: hears the unhandled rejections that Node does not turn into uncaught exceptions.
import type { EventEmitter } from 'node:events'
import { stackOf } from '../../kit/log'
import { isBun } from '../../node/runtime'

const EVENT = 'unhandledRejection'

/** The value of `--unhandled-rejections`. The last one counts, and the command line comes after NODE_OPTIONS. */
function rejectionMode(): string {
  const flags = `${process.env.NODE_OPTIONS} ${process.execArgv.join(' ')}`
  return [...flags.matchAll(/--unhandled[-_]rejections[=\s"]+([\w-]+)/g)].at(-1)?.[1] ?? 'throw'
}

/**
 * Calls `listener`, in the promise's async context, with each unhandled rejection that the process survives: because
 * the app listens for them, or because of `--unhandled-rejections`. What becomes of a rejection stays as it was.
 */
export function onSurvivedRejection(listener: (reason: unknown) => void): void {
  const mode = isBun() ? 'throw' : rejectionMode()
  // Each one is an uncaught exception first.
  if (mode === 'strict') return

  const appListens = (): boolean => process.listeners(EVENT).some((other) => other !== onRejection)
  /** As of the last tick, since a `once` listener is already removed when the next listener runs. */
  let appListened = appListens()

  function onRejection(reason: unknown): void {
    if (!appListened && mode === 'throw') {
      // Only Bun gets here. It would end the process outright, with no uncaught exception.
      return void setImmediate(() => {
        throw reason
      })
    }
    if (!appListened && mode === 'warn-with-error-code') {
      // Node does this only where nothing listens.
      process.emitWarning(stackOf(reason), 'UnhandledPromiseRejectionWarning')
      process.exitCode = 1
    }
    listener(reason)
  }

  /** In the default mode, a listener of ours with none of the app's would swallow every rejection. */
  function update(): void {
    appListened = appListens()
    const mustListen = appListened || mode !== 'throw' || isBun()
    if (mustListen !== process.listeners(EVENT).includes(onRejection))
      process[mustListen ? 'on' : 'off'](EVENT, onRejection)
  }

  update()
  // Ticks run before Node looks for unhandled rejections.
  const onChange = (event: string | symbol): void => void (event === EVENT && process.nextTick(update))
  ;(process as EventEmitter).on('newListener', onChange).on('removeListener', onChange)
}
