import { readFileSync } from 'node:fs'
import { attempt } from './attempt'

/** The text of a file, or an empty one where it cannot be read. */
export function readText(path: string): string {
  return attempt(() => readFileSync(path, 'utf8')) ?? ''
}
