// Tells the app's `uncaughtException` listeners from an error reporter's.
// Undocumented: how `node:domain` and Sentry mark their listeners, and the global in which Sentry keeps its scope.
import { attempt } from '../kit/attempt'

/** A reporter's listener stands in for Node's default: it sends the error off, and exits unless another listens too. */
function isReporter(listener: object): boolean {
  return '_errorHandler' in listener
}

export function hasReporter(): boolean {
  return process.listeners('uncaughtException').some(isReporter)
}

/** Whether an error that is thrown now goes to the handler of a `domain`, and so is not uncaught. */
export function domainHandlesErrors(): boolean {
  return Boolean(Reflect.get(process, 'domain')) && process.hasUncaughtExceptionCaptureCallback()
}

/** Whether the app decides itself if the process lives on. */
export function appHandlesUncaught(): boolean {
  const isOwn = (listener: { name: string }): boolean =>
    !isReporter(listener) && listener.name !== 'domainUncaughtExceptionClear'
  return process.hasUncaughtExceptionCaptureCallback() || process.listeners('uncaughtException').some(isOwn)
}

/**
 * Sentry's listener expects the process to end at its first uncaught error, and reports no other. This reports the
 * later ones. Sentry ignores an error that it has seen already.
 */
export function ensureReported(error: unknown): void {
  if (!hasReporter()) return
  attempt(() => {
    const sentry = Reflect.get(globalThis, '__SENTRY__')
    const { acs, defaultCurrentScope } = sentry[sentry.version]
    const hint = { mechanism: { handled: false, type: 'onuncaughtexception' } }
    ;(acs?.getCurrentScope() ?? defaultCurrentScope).captureException(error, hint)
  })
}
