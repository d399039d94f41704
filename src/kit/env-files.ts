// Files of environment variables, and Node's flags that name them.

import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { parseEnv } from 'node:util'

export interface EnvFile {
  path: string
  optional: boolean
}

/** Splits Node's flags into the files that they name and the rest. */
export function takeEnvFiles(execArgv: readonly string[]): { files: EnvFile[]; rest: string[] } {
  const [files, rest]: [EnvFile[], string[]] = [[], []]
  for (let at = 0; at < execArgv.length; at++) {
    const [flag, optional, path] = /^--env[-_]file([-_]if[-_]exists)?(?:=(.*))?$/s.exec(execArgv[at] as string) ?? []
    if (flag) files.push({ path: path ?? execArgv[++at] ?? '', optional: optional !== undefined })
    else rest.push(execArgv[at] as string)
  }
  return { files, rest }
}

/** Tells a worker the paths of the env files that its master reads for it, in JSON. */
export const ENV_FILES_VARIABLE = 'THRONGED_ENV_FILES'

/** The env files that a flag or an option has named for this process. */
export function namedEnvFiles(): string[] {
  const flagged = takeEnvFiles(process.execArgv).files.map(({ path }) => path)
  return [...flagged, ...JSON.parse(process.env[ENV_FILES_VARIABLE] ?? '[]')].map((path) => resolve(path))
}

/** Reads a file with Node's parser, however an editor has saved it. No error shows a value. */
export function readEnvFile(path: string): Record<string, string> {
  const refuse = (cause: string): Error => new Error(`${path} cannot be read: ${cause}`)
  let bytes: Buffer
  try {
    bytes = readFileSync(path)
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException
    throw refuse(code === 'ENOENT' ? 'it does not exist' : String(code))
  }
  const mark = bytes.toString('hex', 0, 2)
  const encoding = mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8'
  const content = new TextDecoder(encoding).decode(bytes)
  if (content.includes('\0'))
    throw refuse('it holds NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8')
  const values = parse(content.replace(/\r\n?/g, '\n'))
  if (Object.entries(values).join().includes('\ufffd')) throw refuse('its text is not UTF-8; save it as UTF-8')
  return values
}

/** Node 20 takes a line of spaces, or an indented comment, for the beginning of the next line's name. */
function parse(content: string): Record<string, string> {
  const entries = Object.entries(parseEnv(content) as Record<string, string>)
  const named = entries.map(([name, value]) => [name.replace(/^(.*\n)?\s*(export\s+)?/s, ''), value] as const)
  return Object.fromEntries(named.filter(([name]) => !name.startsWith('#')))
}

/** For a file that an option names. */
export function requireEnvFile(option: string, path: string): void {
  try {
    readEnvFile(path)
  } catch (error) {
    throw new Error(`thronged: ${option} ${(error as Error).message}`)
  }
}
