// Runs in the master: has a worker load preload.ts before its entry file.
import { realpathSync } from 'node:fs'
import { dirname, join } from 'node:path'
import type { Fork } from '../../contract'
import { attempt } from '../../kit/attempt'
import { ancestorsOf } from '../../kit/origin'
import { plugAndPlayPath, requireFlag, YARN_FLAGS } from '../../kit/plug-and-play'
import { isNodeItself } from '../../node/runtime'

const IN_PACKAGE = join('dist', 'plugins', 'reload', 'preload.js')

/** Returns whether it could. A bundle may have no such file, and Bun, Deno and `--permission` would not load it. */
export function addPreload(fork: Fork): boolean {
  const isRestricted =
    'permission' in process || fork.execArgv.some((flag) => /^--(experimental-)?permission$/.test(flag))
  const preload =
    isNodeItself() && !isRestricted ? (plugAndPlayPath(fork.entry, IN_PACKAGE) ?? findPreload(fork.entry)) : undefined
  if (!preload) return false
  const flag = `--require=${preload}`
  if (fork.execArgv.includes(flag)) return true
  // It goes first, so that it sees what `--require dotenv/config` reads. Node loads NODE_OPTIONS before its flags.
  fork.execArgv.unshift(flag)
  const options = 'NODE_OPTIONS' in fork.env ? fork.env.NODE_OPTIONS : process.env.NODE_OPTIONS
  if (options) {
    // Only Yarn's flags go before it, since Node cannot read this package without them.
    const yarnFlags = options.match(YARN_FLAGS) ?? []
    fork.env.NODE_OPTIONS = [...yarnFlags, requireFlag(preload), options.replace(YARN_FLAGS, '')].join(' ')
    fork.env.THRONGED_NODE_OPTIONS = options
  }
  return true
}

/**
 * Each thread that the worker starts loads the file again, so it must last as long as the worker's own code. The copy
 * in the worker's release therefore comes before the master's, whose release may be deleted.
 */
function findPreload(entry: string): string | undefined {
  const inRelease = ancestorsOf(dirname(entry)).map((folder) => join(folder, 'node_modules', 'thronged', IN_PACKAGE))
  // Beside this file, or relative to cli/main.js, into which the build copies this code.
  const own =
    typeof __dirname === 'string' ? ['.', '../plugins/reload'].map((way) => join(__dirname, way, 'preload.js')) : []
  for (const path of [...inRelease, ...own.filter((place) => place.endsWith(IN_PACKAGE))]) {
    const real = attempt(() => realpathSync.native(path))
    if (real) return real
  }
  return undefined
}
