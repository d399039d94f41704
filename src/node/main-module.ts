// Loads a user's module as the main one, without starting Node's ES loader for one that does not need it.
import { builtin } from '../kit/builtin'
import { defaultExport, importFile } from '../kit/modules'
import { warnOfMissing } from './missing'

/** A global, since the core and the helpers each have their own copy of this file. */
const FIRST_MAIN = Symbol.for('thronged.firstMain')

/** The file that Node was started with, also once `loadMain` has put another in its place. */
export function firstMain(): string | undefined {
  return Reflect.get(globalThis, FIRST_MAIN) ?? process.argv[1]
}

/**
 * Runs a CommonJS or ES module so that a `require.main === module` guard holds. Resolves to its default export.
 * Where the runtime has no `Module._load`, the module is loaded like any other.
 */
export async function loadMain(path: string): Promise<unknown> {
  Reflect.defineProperty(globalThis, FIRST_MAIN, { value: firstMain() })
  process.argv[1] = path
  const internals = builtin('module') as unknown as { _load?(path: string, parent: null, main: true): unknown }
  if (!internals._load) warnOfMissing('Module._load', "require.main is not the worker's module")
  const exported = internals._load?.(path, null, true)
  // Node runs an ES main module in the background, and then has no CommonJS main module.
  return defaultExport(Reflect.get(process, 'mainModule')?.filename === path ? exported : await importFile(path))
}
