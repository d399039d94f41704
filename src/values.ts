// Readers for what people type into options and the environment. Each returns undefined for a value that was left out.
import { dirname, resolve } from 'node:path'

// Node's modules cost start-up time even though they are built in, so these are loaded on use.
function show(value: unknown): string {
  const { inspect } = require('node:util') as typeof import('node:util')
  return inspect(value, { breakLength: Infinity, depth: 1, maxStringLength: 200 })
}

/** Undefined for a name that is no signal here. */
export function signalNumber(name: string): number {
  return (require('node:os') as typeof import('node:os')).constants.signals[name as NodeJS.Signals]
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

export const modulePath = reader('the path of a module, from the working directory or the entry file', (value) => {
  for (const base of ['.', dirname(process.argv[1] ?? '.')]) {
    try {
      return require.resolve(resolve(base, value as string))
    } catch {}
  }
  return undefined
})

export const record = reader('an object', (value) =>
  typeof value === 'object' && !Array.isArray(value) ? (value as Record<string, unknown>) : undefined,
)

/** A sentence for each key of `options` that is not among `known`, with the nearest one that is. */
export function unknownKeys(options: object, known: readonly string[], prefix = ''): string[] {
  return Object.keys(options)
    .filter((key) => !known.includes(key))
    .map((key) => {
      const [nearest] = known.toSorted((a, b) => editDistance(key, a) - editDistance(key, b))
      return `unknown option ${show(prefix + key)}; did you mean '${prefix}${nearest}'?`
    })
}

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, index) => index)
  for (const letter of from.toLowerCase()) {
    const above = row
    let left = Infinity
    row = above.map((cost, index) => {
      const substitution = (above[index - 1] ?? Infinity) + (letter === to[index - 1]?.toLowerCase() ? 0 : 1)
      left = Math.min(left + 1, cost + 1, substitution)
      return left
    })
  }
  return row.at(-1) ?? 0
}
