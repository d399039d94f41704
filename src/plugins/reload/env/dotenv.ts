// Runs in the master: `.env`, where the master has its values and no worker was seen to load it. If such a variable were
// withheld, a worker that has no loader would lack it. So where the workers cannot be watched, or the master alone runs
// dotenv, the master reads the file for them, and the log says so. Otherwise it only warns when the file has changed.
import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import type { Log } from '../../../contract'
import { attempt } from '../../../kit/attempt'
import { readEnvFile } from '../../../kit/env-files'
import { nodeRequire } from '../../../kit/modules'
import { isMissing } from '../../../kit/origin'
import type { LoadedFiles } from './loaded'
import { removalsOf, type Values } from './real'

const ASSUMED =
  'assuming that the app loads .env, since the master has every variable in it, and reading it for each reload; ' +
  "to confirm that, set reload({ env: '.env' })"
const NOT_LOADED = ".env has changed, but workers do not load it; if they should, set reload({ env: '.env' })"

export class MastersDotenv {
  constructor(
    private readonly log: Log,
    private readonly loaded: LoadedFiles,
  ) {}

  /** What the file holds. Nothing if the master lacks one of its names, since it cannot have loaded the file then. */
  start(cwd: string): Values {
    const values = attempt(() => readDotenv(cwd)) ?? {}
    return Object.keys(values).every((name) => Object.hasOwn(process.env, name)) ? values : {}
  }

  /** The values for a new release. `names` are the master's variables that had the file's values at the start. */
  reload(cwd: string, names: readonly string[]): Values {
    if (names.length === 0 || this.loaded.names.size > 0) return {}
    if (this.loaded.hasReport && !dotenvModule()) {
      const values = attempt(() => readDotenv(cwd))
      if (values && names.some((name) => values[name] !== process.env[name])) this.log.once(NOT_LOADED)
      return {}
    }
    this.log.once(ASSUMED)
    const removed = removalsOf(names)
    return isMissing(resolve(cwd, '.env')) ? removed : { ...removed, ...readDotenv(cwd) }
  }
}

/** With the app's own dotenv where the master has it, since Node's parser treats quotes and encodings otherwise. */
function readDotenv(cwd: string): Values {
  const [path, dotenv] = [resolve(cwd, '.env'), dotenvModule()]
  return dotenv ? dotenv.parse(readFileSync(path)) : readEnvFile(path)
}

function dotenvModule(): { parse(content: Buffer): Values } | undefined {
  const isDotenv = ([path, module]: [string, NodeJS.Module | undefined]): boolean =>
    /node_modules[/\\]dotenv[/\\]/.test(path) && typeof module?.exports?.parse === 'function'
  return Object.entries(nodeRequire().cache).find(isDotenv)?.[1]?.exports
}
