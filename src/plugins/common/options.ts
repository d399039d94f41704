// Readers for the options that only plugins, helpers and the command have.
import { duration, integer, invalid, reader, record, unknownKeys } from '../../values'

/** Returns the options of `owner`, and refuses any that it does not know. */
export function optionsOf<T extends object>(owner: string, options: T | undefined, known: (keyof T & string)[]): T {
  const given = record(`the options of ${owner}()`, options) ?? {}
  const [unknown] = unknownKeys(given, known)
  if (unknown) throw new TypeError(`thronged: ${owner}() has an ${unknown}`)
  return given as T
}

export const flag = reader('true or false', (value) => {
  if (/^(true|1|yes|on)$/i.test(String(value))) return true
  return /^(false|0|no|off)$/i.test(String(value)) ? false : undefined
})

export const text = reader('text', (value) => (typeof value === 'string' ? value : undefined))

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

/** One item, or a list of them. */
export function listOf<T>(name: string, value: unknown, read: (name: string, item: unknown) => T | undefined): T[] {
  return [value].flat().flatMap((item) => read(`each of ${name}`, item) ?? [])
}

/** Loads an optional peer dependency, or says what to install. */
export function requirePeer<T>(name: string, neededBy: string): T {
  try {
    require.resolve(name)
  } catch {
    throw new Error(`thronged: ${neededBy} needs the package ${name}; run: npm install ${name}`)
  }
  return require(name) as T
}
