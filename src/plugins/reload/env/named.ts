// Runs in the master: the env files that the user has named, in reload's `env` or with Node's `--env-file`.
import { resolve } from 'node:path'
import type { Fork, Log } from '../../../contract'
import { attempt } from '../../../kit/attempt'
import { type EnvFile, readEnvFile, takeEnvFiles } from '../../../kit/env-files'
import { isMissing } from '../../../kit/origin'
import type { Values } from './values'

export class NamedFiles {
  private readonly files: EnvFile[]
  /** Whether the files of `--env-file` could be read at the start. If not, workers read them as without this plugin. */
  private readonly replacesFlags: boolean = false
  /** What each file held at the start. */
  readonly atStart: Values[]

  constructor(log: Log, listed: readonly string[], execArgv: readonly string[], cwd: string) {
    this.files = listed.map((path) => ({ path, optional: false }))
    const flagged = takeEnvFiles(execArgv).files
    try {
      for (const file of flagged) valuesOf(file, cwd)
      this.files.push(...flagged)
      this.replacesFlags = true
    } catch (error) {
      log.warn(`reloads will keep the variables that they start with, since ${(error as Error).message}`)
    }
    this.atStart = this.files.map((file) => attempt(() => valuesOf(file, cwd)) ?? {})
  }

  includes(path: string, cwd: string): boolean {
    return this.files.some((file) => resolve(cwd, file.path) === resolve(cwd, path))
  }

  /** A later file wins. Throws if one cannot be read. */
  read(cwd: string): Values {
    return Object.assign({}, ...this.files.map((file) => valuesOf(file, cwd)))
  }

  /** Node would read the files as they are now, whatever release the worker is of. */
  removeFlags(fork: Fork): void {
    if (this.replacesFlags) fork.execArgv = takeEnvFiles(fork.execArgv).rest
  }
}

function valuesOf({ path, optional }: EnvFile, cwd: string): Values {
  return optional && isMissing(resolve(cwd, path)) ? {} : readEnvFile(resolve(cwd, path))
}
