// The error that a process died of, in a form that can be sent to another, and what can be read from it.
// Undocumented: the names of Node's own files in a stack, the line of source that it puts before a syntax error's, and
// the list of modules that it adds to the message for a missing one.
import { stackOf, textOf } from '../kit/log'

export interface CrashReport {
  reason: string
  code?: string
  stack?: string
}

export function reportOf(error: unknown): CrashReport {
  return { reason: textOf(error).slice(0, 500), code: textOf(Object(error).code), stack: stackOf(error).slice(0, 4000) }
}

const CODES =
  /^(ERR_)?MODULE_NOT_FOUND$|^ERR_(REQUIRE_(ESM|ASYNC_MODULE)|UNKNOWN_(FILE_EXTENSION|BUILTIN_MODULE)|DLOPEN_FAILED|PACKAGE_|INVALID_(PACKAGE_|MODULE_SPECIFIER|TYPESCRIPT_)|UNSUPPORTED_(DIR_IMPORT|TYPESCRIPT_|NODE_MODULES_))/

/** Tells the errors of code that cannot be loaded from those that may pass. */
export function isLoadError({ code = '', stack = '' }: CrashReport): boolean {
  if (CODES.test(code) || /^ReferenceError: .* in ES module scope/m.test(stack)) return true
  // `JSON.parse` throws these too, perhaps over what a service has answered, so it matters who threw it.
  const thrower = stack.match(/^ +at (?!.*<anonymous>\)$).*/m)?.[0] ?? ''
  return /^SyntaxError\b/m.test(stack) && /node:internal\/(modules|vm)/.test(thrower)
}

/** The error on one line, with the file and line of a syntax error where Node gives them. */
export function summaryOf({ reason, stack = '' }: CrashReport): string {
  const place = /^(.+:\d+)\n.*\n.*\n+SyntaxError/.exec(stack)?.[1]
  const text = reason.replace(/\nRequire stack:\n- (.*)[\s\S]*/, ', required by $1').replace(/\s*\n\s*/g, ' ')
  return place ? `${text.trim()}, at ${place}` : text.trim()
}
