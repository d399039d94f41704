// Loads a user's module as the main one, without starting Node's ES loader for one that does not need it.
import { builtin } from '../kit/builtin'
import { defaultExport, importFile } from '../kit/modules'

/** The file that Node was started with, taken before `loadMain` puts another in its place. */
export const launcher = process.argv[1]

/**
 * Runs a CommonJS or ES module so that a `require.main === module` guard holds. Resolves to its default export.
 * Where the runtime has no `Module._load`, the module is loaded like any other.
 */
export async function loadMain(path: string): Promise<unknown> {
  process.argv[1] = path
  const internals = builtin('module') as unknown as { _load?(path: string, parent: null, main: true): unknown }
  const exported = internals._load?.(path, null, true)
  // Node runs an ES main module in the background, and then has no CommonJS main module.
  return defaultExport(Reflect.get(process, 'mainModule')?.filename === path ? exported : await importFile(path))
}
