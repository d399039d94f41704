// Turns a console call's arguments into what JSON can carry.
import { textOf } from '../../kit/log'

const MOST_DEPTH = 20
/** Roughly in bytes. */
const MOST_SIZE = 64 * 1024
/** What an object or a list takes in memory, even an empty one. */
const OBJECT_COST = 64

/** A copy of `values` as they are now, and roughly the memory it takes. What is past the limits is replaced by a note. */
export function plainCopy(values: unknown[]): { copy: unknown[]; size: number } {
  let size = 0
  let objects = 0
  const ancestors: object[] = []

  function copyOf(value: unknown): unknown {
    size += 8
    if (typeof value === 'number') return Number.isFinite(value) ? value : String(value)
    if (typeof value === 'boolean' || value === null || value === undefined) return value
    if (typeof value === 'function') return `[Function ${value.name}]`
    if (typeof value !== 'object') {
      const whole = textOf(value)
      const kept = whole.slice(0, Math.max(MOST_SIZE - size, 0))
      size += kept.length
      return kept === whole ? whole : `${kept}[cut]`
    }
    if (ancestors.includes(value)) return '[Circular]'
    if (ancestors.length > MOST_DEPTH) return '[too deep]'
    objects++
    ancestors.push(value)
    try {
      return copyOfObject(value)
    } catch {
      return '[unreadable]'
    } finally {
      ancestors.pop()
    }
  }

  function copyOfObject(value: object): unknown {
    if (value instanceof Error)
      return copyOfObject({ ...value, name: value.name, message: value.message, stack: value.stack })
    if (
      Symbol.iterator in value &&
      (Array.isArray(value) || value instanceof Map || value instanceof Set || ArrayBuffer.isView(value))
    ) {
      return upToLimit(value as Iterable<unknown>, copyOf, '[cut]')
    }
    if ('toJSON' in value && typeof value.toJSON === 'function') return copyOf(value.toJSON())
    const entry = (key: string): unknown[] => [copyOf(key), copyOf(Reflect.get(value, key))]
    return Object.fromEntries(upToLimit(Object.keys(value), entry, ['[cut]', true]))
  }

  function upToLimit<Item, Copy>(items: Iterable<Item>, copy: (item: Item) => Copy, note: Copy): Copy[] {
    const copies: Copy[] = []
    for (const item of items) {
      if (size > MOST_SIZE) return [...copies, note]
      copies.push(copy(item))
    }
    return copies
  }

  const copy = copyOf(values) as unknown[]
  return { copy, size: size + objects * OBJECT_COST }
}
