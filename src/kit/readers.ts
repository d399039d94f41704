// Readers for what people type into options and the environment. Each returns undefined for a value that was left out.
import type { Logger } from '../contract'
import { builtin } from './builtin'

/** A value as an error message shows it. */
export function show(value: unknown): string {
  return builtin('util').inspect(value, { breakLength: Infinity, depth: 1, maxStringLength: 200 })
}

/** Undefined for a name that is no signal here. */
export function signalNumber(name: string): number {
  return builtin('os').constants.signals[name as NodeJS.Signals]
}

export function invalid(name: string, expected: string, value: unknown): TypeError {
  return new TypeError(`thronged: ${name} must be ${expected}, but is ${show(value)}`)
}

/** Trims text, and turns `null` and empty text into `undefined`. */
export function given(value: unknown): unknown {
  return typeof value === 'string' ? value.trim() || undefined : (value ?? undefined)
}

/** Makes a reader from a conversion that returns undefined for what it does not accept. */
export function reader<T>(
  expected: string,
  convert: (value: unknown) => T | undefined,
): (name: string, value: unknown) => T | undefined {
  return (name, value) => {
    if (given(value) === undefined) return undefined
    const result = convert(given(value))
    if (result === undefined) throw invalid(name, expected, value)
    return result
  }
}

export const duration = reader("a duration such as 5000 or '25s'", (value) => {
  let time = value
  if (typeof value === 'string') {
    // Loaded on use: finding a package costs each process about a millisecond, and most apps write no such text.
    time = /^(\d+|Infinity)$/.test(value) ? Number(value) : (require('ms') as (text: string) => unknown)(value)
  }
  return typeof time === 'number' && time >= 0 ? time : undefined
})

export function integer(name: string, value: unknown, min: number, max = Infinity): number | undefined {
  return reader(`a whole number ${max === Infinity ? `of ${min} or more` : `from ${min} to ${max}`}`, (typed) => {
    const number = typeof typed === 'string' && /^(\+?\d+(\.0+)?|Infinity)$/.test(typed) ? Number(typed) : typed
    const whole = typeof number === 'number' && Math.floor(number) === number
    return whole && number >= min && number <= max ? number : undefined
  })(name, value)
}

export function oneOf<const T extends string>(name: string, value: unknown, choices: readonly T[]): T | undefined {
  const match = (typed: unknown): T | undefined => choices.find((choice) => choice === String(typed).toLowerCase())
  return reader(`one of '${choices.join("', '")}'`, match)(name, value)
}

export const strings = reader('a list of strings', (value) =>
  Array.isArray(value) && value.every((item) => typeof item === 'string' || typeof item === 'number')
    ? value.map(String)
    : undefined,
)

export const signalList = reader("a list of signals that can be caught, such as ['SIGTERM']", (value) => {
  const names = [value].flat().map((name) => String(name).trim().toUpperCase())
  const catchable = names.every((name) => signalNumber(name) && name !== 'SIGKILL' && name !== 'SIGSTOP')
  return catchable ? ([...new Set(names)] as NodeJS.Signals[]) : undefined
})

export const logger = reader('a console- or pino-shaped logger, or false', (value) => {
  const { log, warn } = value as Logger
  return value === false || typeof (warn ?? log) === 'function' ? (value as Logger | false) : undefined
})

export const record = reader('an object', (value) =>
  typeof value === 'object' && !Array.isArray(value) ? (value as Record<string, unknown>) : undefined,
)

export const flag = reader('true or false', (value) => {
  if (/^(true|1|yes|on)$/i.test(String(value))) return true
  return /^(false|0|no|off)$/i.test(String(value)) ? false : undefined
})

export const text = reader('text', (value) => (typeof value === 'string' ? value : undefined))

export const variableName = reader("the name of a variable, such as 'SLOT', or false", (value) => {
  if (/^false$/i.test(String(value))) return false
  return typeof value === 'string' && /^(?!true$|THRONGED_)[a-z_]\w*$/i.test(value) ? value : undefined
})

export const bytes = reader("a number of bytes, or a size such as '450MB'", (value) => {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*(?:([kmg])i?)?b?$/i.exec(String(value)) ?? []
  const size = Number(amount) * 1024 ** ['', 'k', 'm', 'g'].indexOf(unit.toLowerCase())
  return size >= 1 ? Math.floor(size) : undefined
})

export function port(name: string, value: unknown): number | undefined {
  return integer(name, value, 0, 65_535)
}

export function positiveDuration(name: string, value: unknown): number | undefined {
  const time = duration(name, value)
  if (time === 0) throw invalid(name, 'longer than 0', value)
  return time
}

/** The warning for a small number in text with no unit: it is taken as milliseconds or bytes, but was hardly meant so. */
export function missingUnit(name: string, typed: unknown, below = 1000, [taken, meant] = ['ms', 's']): string[] {
  const number = typeof typed === 'string' ? Number(typed) : 0
  return number > 0 && number < below
    ? [`${name} ${number} means ${number} ${taken}; did you mean ${number}${meant}?`]
    : []
}

/** One item, or a list of them. */
export function listOf<T>(name: string, value: unknown, read: (name: string, item: unknown) => T | undefined): T[] {
  return [value].flat().flatMap((item) => read(`each of ${name}`, item) ?? [])
}
