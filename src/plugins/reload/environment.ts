// Runs in the master: the variables that come from files, which each reload reads again.

import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import type { Log } from '../../contract'
import { attempt } from '../../kit/attempt'
import type { EnvFile } from '../../kit/env-files'
import { readEnvFile, takeEnvFiles } from '../../kit/env-files'
import { readText } from '../../kit/files'

/** `undefined` removes one that the master has. */
export type Variables = Record<string, string | undefined>

export class Environment {
  private readonly files: EnvFile[]
  /** The names that the master has from these files. Any other that it has is the real environment's, and wins. */
  private readonly fromFiles = new Set<string>()
  /** Whether Node's own files could be read at the start. If not, workers read them as they would without this plugin. */
  readonly replacesFlags: boolean

  constructor(listed: readonly string[], execArgv: readonly string[], cwd: string, log: Log) {
    const real = realNames()
    const loadedFrom = (path: string): string[] =>
      Object.entries(attempt(() => readEnvFile(resolve(cwd, path))) ?? {})
        .filter(([name, value]) => process.env[name] === value && !real?.has(name))
        .map(([name]) => name)
    const flagged = takeEnvFiles(execArgv).files
    const failure = flagged.map((file) => failureOf(file, cwd)).find(Boolean)
    if (failure) log.warn(`reloads will keep the variables that they start with, since ${failure}`)
    this.replacesFlags = !failure
    // What dotenv loads unless it is told otherwise. That the master has loaded it shows only beside the real environment.
    const named = [...listed, ...flagged.map(({ path }) => path)].flatMap(loadedFrom)
    const usesDotenv = real && loadedFrom('.env').some((name) => !named.includes(name))
    this.files = [
      ...(usesDotenv ? [{ path: '.env', optional: true }] : []),
      ...listed.map((path) => ({ path, optional: false })),
      ...(failure ? [] : flagged),
    ]
    for (const name of this.files.flatMap(({ path }) => loadedFrom(path))) this.fromFiles.add(name)
  }

  /** What a worker's environment has on top of the master's, by the files as they are now. A later file wins. */
  read(cwd: string): Variables {
    const variables: Variables = Object.fromEntries([...this.fromFiles].map((name) => [name, undefined]))
    for (const file of this.files) {
      for (const [name, value] of Object.entries(valuesOf(file, cwd))) {
        if (this.fromFiles.has(name) || !Object.hasOwn(process.env, name)) variables[name] = value
      }
    }
    return variables
  }
}

function valuesOf({ path, optional }: EnvFile, cwd: string): Record<string, string> {
  return optional && !existsSync(resolve(cwd, path)) ? {} : readEnvFile(resolve(cwd, path))
}

function failureOf(file: EnvFile, cwd: string): string | undefined {
  try {
    return void valuesOf(file, cwd)
  } catch (error) {
    return (error as Error).message
  }
}

/** The names that this process was started with, where Linux tells them. */
function realNames(): Set<string> | undefined {
  const block = readText('/proc/self/environ')
  return existsSync('/proc/self/environ')
    ? new Set(block.split('\0').map((entry) => entry.split('=')[0] as string))
    : undefined
}
