// Finds and loads users' modules and optional peers.
import { dirname, extname, join, resolve } from 'node:path'
import { attempt } from './attempt'
import { builtin } from './builtin'
import { readText } from './files'
import { textOf } from './log'
import { absolutePath, ancestorsOf } from './origin'
import { reader } from './readers'

/** Node's own `require`, for absolute paths. In a bundle, the `require` of this file is the bundler's. */
export function nodeRequire(): NodeJS.Require {
  return builtin('module').createRequire(process.execPath)
}

/** Holds, as JSON, the path that the master knows a module by and the one that a hook wants loaded in its place. */
export const MODULE_VARIABLE = 'THRONGED_MODULE'

/** The file of the module at an absolute path, if there is one. */
export function fileOfModule(path: string): string | undefined {
  const [known, instead] = JSON.parse(process.env[MODULE_VARIABLE] ?? '[]') as string[]
  return attempt(() => nodeRequire().resolve((path === known && instead) || path))
}

/** An absolute path that leads to a module, with its symlinks unresolved. */
export const modulePlace = reader('the path of a module, from the working directory or the entry file', (value) =>
  typeof value === 'string'
    ? [absolutePath('.'), dirname(process.argv[1] ?? '.')].map((base) => resolve(base, value)).find(fileOfModule)
    : undefined,
)

export function modulePath(name: string, value: unknown): string | undefined {
  const place = modulePlace(name, value)
  return place && fileOfModule(place)
}

/** Whether `require` can compile the file, and neither its extension nor its package makes it an ES module. */
export function isCommonJs(file: string): boolean {
  const extension = extname(file)
  if (/^\.[cm][jt]s$/.test(extension)) return extension.startsWith('.c')
  if (extension && !nodeRequire().extensions[extension]) return false
  return !isInEsPackage(file)
}

export function isInEsPackage(file: string): boolean {
  const folder = ancestorsOf(dirname(file)).find((above) => readText(join(above, 'package.json')))
  return attempt(() => folder && JSON.parse(readText(join(folder, 'package.json'))).type) === 'module'
}

export function importFile(path: string): Promise<unknown> {
  return import(/* webpackIgnore: true */ builtin('url').pathToFileURL(path).href)
}

export function defaultExport(loaded: unknown): unknown {
  const { default: inner, __esModule } = Object(loaded) as { default?: unknown; __esModule?: boolean }
  const isEs = __esModule || Reflect.get(Object(loaded), Symbol.toStringTag) === 'Module'
  return isEs && inner !== undefined ? inner : loaded
}

/** Resolves to what the CommonJS or ES module at `path` exports by default. */
export async function loadModule(path: string): Promise<unknown> {
  try {
    return defaultExport(nodeRequire()(path))
  } catch (error) {
    if (!/^ERR_REQUIRE_(ESM|ASYNC_MODULE)$/.test(String(Object(error).code))) throw error
    return defaultExport(await importFile(path))
  }
}

/** Why an optional peer could not be loaded. Its caller names it in a `try`, so that a bundler takes it if it is there. */
export function peerError(name: string, neededBy: string, error: unknown): Error {
  const isMissing = new RegExp(`^(Error: )?Cannot find (module|package) '${name}'`).test(Object(error).message)
  const cause = isMissing ? `; run: npm install ${name}` : `, which cannot be loaded: ${textOf(error).split('\n')[0]}`
  return new Error(`thronged: ${neededBy} needs the package ${name}${cause}`, { cause: error })
}
