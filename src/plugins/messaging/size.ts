// Finds a value too large before it is serialized, which would copy all of it up to twice.

/** The fewest bytes that `value` can be serialized in. The count ends once it is past `limit`. */
export function leastSize(value: unknown, limit: number): number {
  const seen = new Set<object>()
  let size = 0

  function count(item: unknown): boolean {
    size++
    if (typeof item === 'string') size += item.length
    else if (typeof item === 'number') size += Number.isInteger(item) ? 1 : 8
    else if (typeof item === 'object' && item !== null) seen.add(item)
    return size <= limit
  }

  count(value)
  // Each object is serialized once, and this loop also takes those that are added while it runs.
  for (const object of seen) {
    if (ArrayBuffer.isView(object) || object instanceof ArrayBuffer) size += object.byteLength
    else for (const item of partsOf(object, limit)) if (!count(item)) break
    if (size > limit) break
  }
  return size
}

/** Calls no getter of an object's, which would then run twice. */
function* partsOf(object: object, most: number): Generator<unknown> {
  if (object instanceof Set) yield* object
  else if (object instanceof Map) for (const entry of object) yield* entry
  else if (Array.isArray(object)) {
    for (let at = 0; at < Math.min(object.length, most); at++) if (at in object) yield object[at]
  } else if (object instanceof Error) yield Object.getOwnPropertyDescriptor(object, 'message')?.value
  else if (Object.prototype.toString.call(object) === '[object Object]') {
    for (const key of Object.keys(object)) yield Object.getOwnPropertyDescriptor(object, key)?.value
  }
}
