// Runs in the master: which variables are real, meaning that the process was started with them, as against those that it has added since.
import { execFileSync } from 'node:child_process'
import { attempt } from '../../../kit/attempt'
import { readText } from '../../../kit/files'

/** Undefined where the system does not tell. `ps` may show extra names, and such a variable then keeps its old value in a reload. */
export function namesAtStart(): Set<string> | undefined {
  const block = readText('/proc/self/environ')
  if (block) return new Set(block.split('\0').map((entry) => entry.split('=')[0] as string))
  if (process.platform === 'win32') return undefined
  const args = ['eww', '-o', 'command=', '-p', String(process.pid)]
  const line = attempt(() => execFileSync('ps', args, { encoding: 'utf8', stdio: 'pipe', timeout: 2000 })) ?? ''
  const names = new Set(Array.from(line.matchAll(/ ([^ =]+)=/g), ([, name]) => name as string))
  return names.has('PATH') ? names : undefined
}

/**
 * For where `namesAtStart` cannot tell. `files` has the names in each env file. A new variable goes to the end of the
 * environment, and a loader adds all those of a file, in the file's order or in alphabetical order. So the real variables
 * are those that come before the first name of any file.
 */
export function guessNamesAtStart(files: string[][]): Set<string> {
  const names = Object.keys(process.env)
  const loaded = files.filter((file) => file.length > 0 && file.every((name) => names.includes(name)))
  const firsts = loaded.flatMap((file) => [file[0], file.toSorted()[0]])
  return new Set(names.slice(0, Math.min(...firsts.map((name) => names.indexOf(name as string)))))
}
