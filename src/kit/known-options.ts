// Finds options that nobody reads, and what was probably meant.
import { record, show } from './readers'

/** Returns the options of `owner`, and refuses any that it does not know. */
export function optionsOf<T extends object>(owner: string, options: T | undefined, known: (keyof T & string)[]): T {
  const given = record(`the options of ${owner}()`, options) ?? {}
  const [unknown] = unknownKeys(given, known)
  if (unknown) throw new TypeError(`thronged: ${owner}() has an ${unknown}`)
  return given as T
}

/** What other launchers call an option, where no spelling would lead to ours. */
const SYNONYMS: [RegExp, string][] = [
  [/^(instances|concurrency|processes|nodes|size|cpus|(num|n|max)?_?workers?_?(count|num)?)$/i, 'count'],
  [/^(kill_?timeout|shutdown_?timeout|grace_?period|timeout)$/i, 'grace'],
  [/^primary$/i, 'master'],
]

/** A sentence for each key of `options` that is not among `known`, with the one that was probably meant. */
export function unknownKeys(options: object, known: readonly string[], prefix = ''): string[] {
  return Object.keys(options)
    .filter((key) => !known.includes(key))
    .map((key) => {
      const meant = guess(key, known)
      return `unknown option ${show(prefix + key)}${meant ? `; did you mean '${prefix}${meant}'?` : ''}`
    })
}

function guess(key: string, known: readonly string[]): string | undefined {
  const [nearest] = known.toSorted((a, b) => editDistance(key, a) - editDistance(key, b))
  // A slip changes a letter or two. Any more, and the nearest name is only the least far.
  if (nearest && editDistance(key, nearest) <= Math.min(2, key.length / 2)) return nearest
  const synonym = SYNONYMS.find(([pattern, name]) => pattern.test(key) && known.includes(name))
  return synonym?.[1] ?? known.find((name) => key.length > 2 && name.toLowerCase().startsWith(key.toLowerCase()))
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
