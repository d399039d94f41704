// Runs in a worker: tells the master which env files the app read before it called throng().
import { readFileSync, statSync } from 'node:fs'
import type { Self } from '../../../contract'
import { attempt } from '../../../kit/attempt'

export const ENV_CHANNEL = 'reload.env'

/** A line of an env file: the name, and the text after the equals sign, unparsed. */
export type Assignment = [name: string, text: string]

export interface EnvReport {
  /** The lines of each file that name a variable which the worker has. */
  files: Assignment[][]
  /** The worker's values that came from those lines. */
  values: Record<string, string>
}

/** In bytes. A larger file is no env file. */
const LARGEST_FILE = 2 ** 20

export function reportEnvFiles(self: Self): void {
  // Left by preload.ts, where the master has asked for it.
  const takeReads = Reflect.get(globalThis, Symbol.for('thronged.takeReads')) as (() => (string | URL)[]) | undefined
  if (!takeReads) return
  const files = takeReads()
    .map((path) => assignmentsIn(path).filter(([name]) => Object.hasOwn(process.env, name)))
    .filter((assignments) => assignments.length > 0)
  const loaded = files.flat().filter(([name, text]) => couldGive(text, process.env[name]))
  const values = Object.fromEntries(loaded.map(([name]) => [name, process.env[name] as string]))
  void self.channel<never, EnvReport>(ENV_CHANNEL).send({ files, values })
}

/**
 * Whether a loader could have made `value` of an assignment's text. Loaders differ over quotes, comments and encodings,
 * so only ASCII letters and digits are compared. Text that is expanded, unescaped or decrypted could give anything.
 */
export function couldGive(text: string, value: string | undefined): boolean {
  if (value === undefined) return false
  if (/[$\\]|encrypted:/.test(text)) return true
  const letters = (part: string): string => part.replace(/[^a-z\d]/gi, '')
  const firstLine = letters(value.replace(/[\r\n].*/s, ''))
  return text.split('#').some((_, last, parts) => letters(parts.slice(0, last + 1).join('')) === firstLine)
}

function assignmentsIn(path: string | URL): Assignment[] {
  const stats = attempt(() => statSync(path))
  if (!stats?.isFile() || stats.size > LARGEST_FILE) return []
  // Without its NUL bytes and its byte-order mark, UTF-16 reads as any other encoding does.
  const content = (attempt(() => readFileSync(path, 'latin1')) ?? '').replaceAll('\0', '').replace(/^[\x80-\xff]+/, '')
  const lines = content.matchAll(/^[ \t]*(?:export[ \t]+)?([\w.-]+)[ \t]*[=:](.*)/gm)
  return Array.from(lines, ([, name = '', text = '']) => [name, text])
}
