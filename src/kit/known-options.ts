// Finds options that nobody reads, and what was probably meant.
import { record, show } from './readers'

/** Returns the options of `owner`, and refuses any that it does not know. */
export function optionsOf<T extends object>(owner: string, options: T | undefined, known: (keyof T & string)[]): T {
  const given = record(`the options of ${owner}()`, options) ?? {}
  const [unknown] = unknownKeys(given, known)
  if (unknown) throw new TypeError(`thronged: ${owner}() has an ${unknown}`)
  return given as T
}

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
