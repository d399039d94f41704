// Loads users' modules, CommonJS or ES, without starting Node's ES loader for those that do not need it.
import Module from 'node:module'

/** Taken before `loadMain` changes it. */
const launcher = process.argv[1]

/** The real paths of the file that Node was started with, and of the one loaded as main since. */
export function entryFiles(): string[] {
  return [launcher, process.argv[1]].flatMap((file) => {
    try {
      return require.resolve(file as string)
    } catch {
      return []
    }
  })
}

function importFile(path: string): Promise<unknown> {
  return import((require('node:url') as typeof import('node:url')).pathToFileURL(path).href)
}

function defaultExport(loaded: unknown): unknown {
  const { default: inner, __esModule } = Object(loaded) as { default?: unknown; __esModule?: boolean }
  const isEs = __esModule || Reflect.get(Object(loaded), Symbol.toStringTag) === 'Module'
  return isEs && inner !== undefined ? inner : loaded
}

/** Resolves to what the module at `path` exports by default. */
export async function loadModule(path: string): Promise<unknown> {
  try {
    return defaultExport(require(path))
  } catch (error) {
    if (!/^ERR_REQUIRE_(ESM|ASYNC_MODULE)$/.test(String(Object(error).code))) throw error
    return defaultExport(await importFile(path))
  }
}

/** Like `loadModule`, but as the main module, so that a `require.main === module` guard holds. */
export async function loadMain(path: string): Promise<unknown> {
  process.argv[1] = path
  const exported = (Module as unknown as { _load(path: string, parent: null, main: true): unknown })._load(
    path,
    null,
    true,
  )
  // Node runs an ES main module in the background, and then has no CommonJS main module.
  return defaultExport(Reflect.get(process, 'mainModule')?.filename === path ? exported : await importFile(path))
}
