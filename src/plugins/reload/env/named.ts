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
  private replacesFlags = false

  constructor(
    private readonly log: Log,
    listed: readonly string[],
  ) {
    this.files = listed.map((path) => ({ path, optional: false }))
  }

  /** Adds the files that Node's flags name. Returns what each file holds now. */
  start(execArgv: readonly string[], cwd: string): Values[] {
    const flagged = takeEnvFiles(execArgv).files
    try {
      for (const file of flagged) valuesOf(file, cwd)
      this.files.push(...flagged)
      this.replacesFlags = true
    } catch (error) {
      this.log.warn(`reloads will keep the variables that they start with, since ${(error as Error).message}`)
    }
    return this.files.map((file) => attempt(() => valuesOf(file, cwd)) ?? {})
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
