export interface Deferred<T> {
  promise: Promise<T>
  resolve(value: T): void
  reject(error: Error): void
}

/** A promise with its two ends, as `Promise.withResolvers()` gives from Node 22 on. */
export function deferred<T = void>(): Deferred<T> {
  const ends = {} as Deferred<T>
  ends.promise = new Promise((resolve, reject) => Object.assign(ends, { resolve, reject }))
  return ends
}
