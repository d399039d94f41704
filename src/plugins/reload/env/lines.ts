// The names in an env file that the app loads by itself. Its values are left to the app's loader, and never parsed here.
import { readFileSync, statSync } from 'node:fs'
import { basename } from 'node:path'
import { attempt } from '../../../kit/attempt'

/** A line of an env file: the name, and the text after the equals sign, unparsed. */
export type Assignment = [name: string, text: string]

/** In bytes. A larger file is no env file. */
const LARGEST_FILE = 2 ** 20

/** Empty if the file is missing or cannot be an env file. The encoding is not known, so characters beyond ASCII are garbled. */
export function contentOf(path: string | URL): string {
  const stats = attempt(() => statSync(path))
  if (!stats?.isFile() || stats.size > LARGEST_FILE) return ''
  // Without its NUL bytes and its byte-order mark, UTF-16 reads as any other encoding does.
  return (attempt(() => readFileSync(path, 'latin1')) ?? '').replaceAll('\0', '').replace(/^[\x80-\xff]+/, '')
}

export function assignmentsIn(content: string): Assignment[] {
  const lines = content.matchAll(/^[ \t]*(?:export[ \t]+)?([\w.-]+)[ \t]*[=:](.*)/gm)
  return Array.from(lines, ([, name = '', text = '']) => [name, text])
}

export function hasEnvName(path: string): boolean {
  return /^\.env($|\.)/.test(basename(path))
}

/** Whether the file is one such as `.env.example`, which an app reads to check its variables and not to load them. */
export function isTemplate(path: string, lines: readonly Assignment[]): boolean {
  return /example|sample|template|schema/i.test(basename(path)) || lines.every(([, text]) => text.trim() === '')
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
  // Any `#` may begin a comment, or be a part of the value.
  const parts = text.split('#')
  return parts.some((_, last) => letters(parts.slice(0, last + 1).join('')) === firstLine)
}
