/** Variables to give a worker. `undefined` removes one that the master has. */
export type Values = Record<string, string | undefined>

export function removalsOf(names: readonly string[]): Values {
  return Object.fromEntries(names.map((name) => [name, undefined]))
}
