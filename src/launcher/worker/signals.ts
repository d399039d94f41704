// Runs in a worker: the app's own handlers for a stop signal, which run only when the stop hands it over.

import { signalExit } from '../../kit/exit'
import { signalNumber } from '../../kit/readers'
import { countListeners } from '../../node/signals'

type Counted = { count?: number } | undefined

/** Whether the app listens for `signal`. Each loaded copy of signal-exit has one listener, which does not count. */
export function hasOwnHandler(signal: NodeJS.Signals): boolean {
  const version4 = Reflect.get(globalThis, Symbol.for('signal-exit emitter')) as Counted
  const version3 = Reflect.get(process, '__signal_exit_emitter__') as Counted
  const copies = (version4?.count ?? 0) + (version3?.count ?? 0)
  const watched = copies > 0 && signalExit().signals.includes(signal)
  return countListeners(signal) > (watched ? copies : 0)
}

/**
 * Runs the app's handlers. Some end by removing themselves and raising the signal again, as NestJS does; that copy
 * would be held back like any other, so it calls `onRaised` instead.
 */
export function deliver(signal: NodeJS.Signals, onRaised: () => void): void {
  const { kill } = process
  process.kill = (pid, raised = 'SIGTERM') => {
    if (pid !== process.pid || raised !== signal) return kill.call(process, pid, raised)
    if (!hasOwnHandler(signal)) onRaised()
    return true
  }
  try {
    Reflect.apply(process.emit, process, [signal, signal, signalNumber(signal)])
  } catch (error) {
    // As uncaught as after a real signal. If something handles it, the stop must go on.
    process.nextTick(() => {
      throw error
    })
  }
}
