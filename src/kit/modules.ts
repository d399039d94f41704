// Finds and loads users' modules and optional peers.
import { dirname, extname, join, resolve } from 'node:path'
import { attempt } from './attempt'
import { builtin } from './builtin'
import { readText } from './files'
import { textOf } from './log'
import { absolutePath, ancestorsOf } from './origin'
import { invalid, reader, show } from './readers'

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

/** The TypeScript files that `path` would be built from. */
function sourcesOf(path: string): string[] {
  const [, stem = path, format = ''] = /^(.*)\.([cm]?)jsx?$/s.exec(path) ?? []
  return [`${stem}.${format}ts`, `${stem}.tsx`]
}

const pathOrUrl = reader('the path of a module, or its file: URL', (value) =>
  typeof value === 'string' || (value instanceof URL && value.protocol === 'file:') ? String(value) : undefined,
)

/**
 * The absolute paths, with their symlinks unresolved, at which a module is found: from the working directory, and then
 * from the entry file's folder. The first is the one to load.
 */
export function modulePlaces(name: string, value: unknown): string[] {
  const typed = pathOrUrl(name, value)
  if (typed === undefined) return []
  const path = (typed.startsWith('file:') && attempt(() => builtin('url').fileURLToPath(typed))) || typed
  const places = [...new Set([absolutePath(path), resolve(dirname(process.argv[1] ?? '.'), path)])]
  for (const candidates of [places, places.flatMap(sourcesOf)]) {
    const found = candidates.filter(fileOfModule)
    if (found.length > 0) return found
  }
  const { message } = invalid(name, 'the path of a module, from the working directory or the entry file', typed)
  const where = `there is no ${places.map(show).join(' or ')}, nor a TypeScript file of that name`
  throw new TypeError(`${message}, which was not found: ${where}; correct the path, or build the app first`)
}

export function modulePath(name: string, value: unknown): string | undefined {
  const [place] = modulePlaces(name, value)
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
  for (const folder of ancestorsOf(dirname(file))) {
    const manifest = readText(join(folder, 'package.json'))
    if (manifest) return attempt(() => JSON.parse(manifest).type) === 'module'
  }
  return false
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
