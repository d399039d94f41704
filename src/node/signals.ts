// Runs in a worker: intercepts a signal before the app's listeners, and gives it to them later. The app sees no listener
// of ours.
// Undocumented: Node opens a signal's watcher for the first listener, bound to whatever `process.emit` is then, and closes
// it in a `removeListener` listener of its own. Also signal-exit's emitters, and the text of its listeners.
import { after } from '../kit/clock'
import { signalNumber } from '../kit/readers'
import { warnOfMissing } from './missing'

type SignalListener = (...args: unknown[]) => void

const NODES_LISTENER = 'stopListeningIfSignal'
/** Where a signal cannot be intercepted: our own listeners, and the signals that a handler of the app's has had already. */
const fallback = { listeners: new Set<unknown>(), delivered: new Set<string>() }

/** Sends `signal` to `onSignal` alone, however the app adds and removes its own listeners. */
export function interceptSignal(signal: NodeJS.Signals, onSignal: () => void): void {
  const listeners = process.rawListeners(signal) as SignalListener[]
  // This closes a watcher that the app's listeners have opened.
  process.removeAllListeners(signal)
  // Node opens no watcher for a signal that this system lacks, as Windows does SIGUSR2.
  if (!(keepWatcherOpen(signal) && openWatcher(signal, onSignal)) && signalNumber(signal)) {
    warnOfMissing('the signal watcher that thronged knows', "the app's handlers get a signal at once, before any drain")
    const listener = (): void => {
      if (hasHandler(signal)) fallback.delivered.add(signal)
      onSignal()
    }
    fallback.listeners.add(listener)
    process.on(signal, listener)
  }
  for (const listener of listeners) process.on(signal, listener)
}

function keepWatcherOpen(signal: NodeJS.Signals): boolean {
  const listeners = process.rawListeners('removeListener') as SignalListener[]
  const closeWatcher = listeners.find(({ name }) => name === NODES_LISTENER)
  if (!closeWatcher) return false
  const closeOthers = (event: unknown): unknown => event === signal || closeWatcher(event)
  // Under Node's name, so that it is found again for the next signal.
  Object.defineProperty(closeOthers, 'name', { value: NODES_LISTENER })
  process.off('removeListener', closeWatcher).on('removeListener', closeOthers)
  return true
}

/** Returns whether Node has bound the watcher to `onSignal`. */
function openWatcher(signal: NodeJS.Signals, onSignal: () => void): boolean {
  const { emit } = process
  const wasInherited = !Object.hasOwn(process, 'emit')
  let isBound = false
  const ours = (event: string, ...args: unknown[]): unknown =>
    event === signal ? onSignal() : Reflect.apply(emit, process, [event, ...args])
  // This shows whether Node has bound the function, since `bind()` reads its length.
  Object.defineProperty(ours, 'length', {
    get() {
      isBound = true
      return 1
    },
  })
  process.emit = ours as typeof emit
  process.on(signal, onSignal)
  if (wasInherited) Reflect.deleteProperty(process, 'emit')
  else process.emit = emit
  process.off(signal, onSignal)
  return isBound
}

/**
 * signal-exit's listener is no handler: it stands in for the signal's default action, and its callbacks run when the worker
 * exits. Nothing marks it, so it is known by names in its code, which minifying keeps, and only while that package listens.
 */
function isSignalExit(listener: SignalListener): boolean {
  const emitters = [
    Reflect.get(globalThis, Symbol.for('signal-exit emitter')),
    Reflect.get(process, '__signal_exit_emitter__'),
  ]
  const names = [/__signal_exit_emitter__|['"`]afterexit['"`]/i, /\.listeners\(/, /\bcount\b/]
  return emitters.some((emitter) => emitter?.count > 0) && names.every((name) => name.test(`${listener}`))
}

function handlersOf(signal: NodeJS.Signals): SignalListener[] {
  const listeners = process.rawListeners(signal) as SignalListener[]
  return listeners.filter((listener) => !fallback.listeners.has(listener) && !isSignalExit(listener))
}

export function hasHandler(signal: NodeJS.Signals): boolean {
  return fallback.delivered.has(signal) || handlersOf(signal).length > 0
}

/**
 * Runs the app's handlers for `signal`. From then on, one of the `intercepted` signals that the app raises on itself is not
 * intercepted, but goes to its handlers. With none left, which is how NestJS ends, it calls `onUnhandled`.
 */
export function runHandlers(signal: NodeJS.Signals, intercepted: NodeJS.Signals[], onUnhandled: () => void): void {
  const { kill } = process
  process.kill = (pid, sent = 'SIGTERM') => {
    const raised = intercepted.find((name) => sent === name || sent === signalNumber(name))
    if (Number(pid) !== process.pid || !raised) return kill.call(process, pid, sent)
    if (handlersOf(raised).length === 0) onUnhandled()
    // Like a real signal, it comes in a later turn, and does not keep the process alive.
    else after(0, () => (handlersOf(raised).length === 0 ? onUnhandled() : callHandlers(raised)))
    return true
  }
  if (!fallback.delivered.has(signal)) callHandlers(signal)
}

function callHandlers(signal: NodeJS.Signals): void {
  try {
    for (const handler of handlersOf(signal)) handler.call(process, signal, signalNumber(signal))
  } catch (error) {
    // As uncaught as after a real signal. If something handles it, the stop must go on.
    process.nextTick(() => {
      throw error
    })
  }
}
