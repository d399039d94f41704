// Runs in the master. Under Yarn's Plug'n'Play, Node finds packages through .pnp.cjs, and each release has its own.
import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Fork } from '../contract'
import { attempt } from './attempt'
import { ancestorsOf } from './origin'

/** The flags that Yarn puts in NODE_OPTIONS. */
export const YARN_FLAGS = /--(?:require|experimental-loader)[ =](?:"[^"]*|\S*)\.pnp\.(?:cjs|loader\.mjs)"?/g

/** As NODE_OPTIONS takes it. */
export const requireFlag = (path: string): string => `--require="${path.replace(/["\\]/g, '\\$&')}"`

/** Points Yarn's flags to the worker's release, since the master's has other packages and may be deleted. */
export function followPlugAndPlay(fork: Fork): void {
  if (!process.versions.pnp) return
  const root = ancestorsOf(fork.module ?? fork.entry).find((folder) => existsSync(join(folder, '.pnp.cjs')))
  if (!root) return
  const options = process.env.NODE_OPTIONS ?? ''
  const loader = join(root, '.pnp.loader.mjs')
  const flags = [requireFlag(join(root, '.pnp.cjs'))]
  if (options.match(YARN_FLAGS) && existsSync(loader)) flags.push(`--experimental-loader=${pathToFileURL(loader)}`)
  fork.env.NODE_OPTIONS = [...flags, options.replace(YARN_FLAGS, '')].join(' ').trim()
}

/** The path of a file in the copy of thronged that the module `from` would load. Undefined without Plug'n'Play. */
export function plugAndPlayPath(from: string, file: string): string | undefined {
  if (!process.versions.pnp) return undefined
  return attempt(() => join(createRequire(from).resolve('thronged/package.json'), '..', file))
}
