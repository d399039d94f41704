// Loads a user's module as the main one, without starting Node's ES loader for one that does not need it.
import Module from 'node:module'

/** The file that Node was started with, taken before `loadMain` puts another in its place. */
export const launcher = process.argv[1]

export function importFile(path: string): Promise<unknown> {
  return import((require('node:url') as typeof import('node:url')).pathToFileURL(path).href)
}

export function defaultExport(loaded: unknown): unknown {
  const { default: inner, __esModule } = Object(loaded) as { default?: unknown; __esModule?: boolean }
  const isEs = __esModule || Reflect.get(Object(loaded), Symbol.toStringTag) === 'Module'
  return isEs && inner !== undefined ? inner : loaded
}

/** Runs a CommonJS or ES module so that a `require.main === module` guard holds. Resolves to its default export. */
export async function loadMain(path: string): Promise<unknown> {
  process.argv[1] = path
  const internals = Module as unknown as { _load(path: string, parent: null, main: true): unknown }
  const exported = internals._load(path, null, true)
  // Node runs an ES main module in the background, and then has no CommonJS main module.
  return defaultExport(Reflect.get(process, 'mainModule')?.filename === path ? exported : await importFile(path))
}
