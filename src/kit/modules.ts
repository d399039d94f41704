// Finds and loads users' modules and optional peers.
import { dirname, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { reader } from './readers'

export const modulePath = reader('the path of a module, from the working directory or the entry file', (value) => {
  for (const base of ['.', dirname(process.argv[1] ?? '.')]) {
    try {
      return require.resolve(resolve(base, value as string))
    } catch {}
  }
  return undefined
})

export function importFile(path: string): Promise<unknown> {
  return import(pathToFileURL(path).href)
}

export function defaultExport(loaded: unknown): unknown {
  const { default: inner, __esModule } = Object(loaded) as { default?: unknown; __esModule?: boolean }
  const isEs = __esModule || Reflect.get(Object(loaded), Symbol.toStringTag) === 'Module'
  return isEs && inner !== undefined ? inner : loaded
}

/** Resolves to what the CommonJS or ES module at `path` exports by default. */
export async function loadModule(path: string): Promise<unknown> {
  try {
    return defaultExport(require(path))
  } catch (error) {
    if (!/^ERR_REQUIRE_(ESM|ASYNC_MODULE)$/.test(String(Object(error).code))) throw error
    return defaultExport(await importFile(path))
  }
}

/** Loads an optional peer dependency, or says what to install. */
export function requirePeer<T>(name: string, neededBy: string): T {
  try {
    require.resolve(name)
  } catch {
    throw new Error(`thronged: ${neededBy} needs the package ${name}; run: npm install ${name}`)
  }
  return require(name) as T
}
