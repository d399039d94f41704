// Runs in a worker: holds a signal back from the listeners that the app has for it, and gives it to them later.
// Undocumented: Node binds a signal's watcher to whatever `process.emit` is when the first listener is added, and
// the globals in which the copies of signal-exit count themselves.
import { signalExit } from '../kit/exit'
import { signalNumber } from '../kit/readers'

type Counted = { count?: number } | undefined

/** Keeps Node's watcher for a signal open, so that a late copy cannot kill the worker. */
function keeper(): void {}

/** Sends `signal` to `onSignal` alone. The app's listeners stay registered, but only `process.emit` reaches them. */
export function interceptSignal(signal: NodeJS.Signals, onSignal: () => void): void {
  const arm = (): void => {
    const listeners = process.rawListeners(signal) as (() => void)[]
    const { emit } = process
    process.removeAllListeners(signal)
    process.emit = function (this: NodeJS.Process, event: string, ...args: unknown[]) {
      return event === signal ? onSignal() : Reflect.apply(emit, this, [event, ...args])
    } as typeof emit
    process.on(signal, keeper)
    process.emit = emit
    for (const listener of listeners) process.on(signal, listener)
  }
  arm()
  process.on('removeListener', (event: string, listener: unknown) => {
    if (event === signal && listener === keeper) arm()
  })
}

/** Whether the app listens for `signal`. Each loaded copy of signal-exit has one listener, which does not count. */
export function hasOwnHandler(signal: NodeJS.Signals): boolean {
  const version4 = Reflect.get(globalThis, Symbol.for('signal-exit emitter')) as Counted
  const version3 = Reflect.get(process, '__signal_exit_emitter__') as Counted
  const copies = (version4?.count ?? 0) + (version3?.count ?? 0)
  const watched = copies > 0 && signalExit().signals.includes(signal)
  const listeners = process.listeners(signal).filter((listener) => listener !== keeper)
  return listeners.length > (watched ? copies : 0)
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
