// Finds the app, and refuses one that the workers could not run.

import { existsSync, statSync } from 'node:fs'
import { basename, resolve } from 'node:path'
import { Script } from 'node:vm'
import { attempt } from '../kit/attempt'
import { readText } from '../kit/files'
import { fileOfModule, isInEsPackage, nodeRequire } from '../kit/modules'
import { absolutePath } from '../kit/origin'
import { invalid, text } from '../kit/readers'
import { isNodeItself } from '../node/runtime'

/** `file` is absolute, with its symlinks unresolved. */
export type App = { file: string } | { root: string }

export function readApp(file: string | undefined, root: string | undefined): App {
  if (root === undefined) return { file: findFile(file) }
  if (file !== undefined) throw new Error('thronged: give a file or --root, not both')
  if (!statSync(root, { throwIfNoEntry: false })?.isDirectory()) throw invalid('--root', 'a folder', root)
  return { root }
}

function findFile(typed: string | undefined): string {
  const main = typed ?? mainOfPackage()
  // `npm init` writes a main whether or not that file ever exists, so the usual names are tried after it.
  const candidates = typed ? [typed] : [main ?? [], 'app.js', 'server.js', 'index.js'].flat()
  const found = candidates.map(absolutePath).find(fileOfModule)
  if (found) return found
  if (main !== undefined) throw invalid(typed ? 'the file' : "package.json's main", 'a file that exists', main)
  throw new Error('thronged: found no main in package.json, nor app.js, server.js or index.js; name the file to run')
}

function mainOfPackage(): string | undefined {
  try {
    const manifest = existsSync('package.json') ? nodeRequire()(resolve('package.json')) : {}
    return text("package.json's main", manifest.main)
  } catch (error) {
    throw new Error(`thronged: package.json cannot be read: ${(error as Error).message}`)
  }
}

/** JSX needs a loader, and so does TypeScript where Node cannot strip its types. */
export function requireRunnable(file: string, execArgv: string[]): void {
  const needsLoader = Reflect.get(process.features, 'typescript') ? /\.[jt]sx$/ : /\.([cm]?ts|[jt]sx)$/
  if (!needsLoader.test(file) || !isNodeItself()) return
  if (
    /(^|\s)(-r|--(import|require|(experimental-)?loader|env-file))/.test(
      `${execArgv.join(' ')} ${process.env.NODE_OPTIONS}`,
    )
  )
    return
  if (!isInEsPackage(file) && attempt(() => new Script(readText(file)))) return
  throw new Error(
    `thronged: Node ${process.versions.node} cannot run ${basename(file)}; run npm install tsx, and add --import tsx`,
  )
}
