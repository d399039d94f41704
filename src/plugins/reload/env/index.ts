// Runs in the master: gives new workers the variables that a cold start would.
// A worker inherits the master's environment, which wins over any file. So what the master got from a file is taken out:
// - named.ts: the files of `env` and `--env-file`. The master reads them again.
// - loaded.ts: the files that the app loads by itself. Its own loader sets those variables again in the worker.
// All else that the master has is passed on, with a warning if `.env` now says otherwise (dotenv.ts).
// No value is ever taken from a file that the user did not name.
import type { Cluster, Fork } from '../../../contract'
import { DotenvFile, dotenvIn } from './dotenv'
import { assignmentsIn } from './lines'
import { LoadedFiles, type LoadedVariables } from './loaded'
import { NamedFiles } from './named'
import { guessNamesAtStart, namesAtStart } from './real'
import { removalsOf, type Values } from './values'

/** What the workers of one release get on top of the master's environment. */
export interface Variables {
  /** From the named files. `undefined` is for a variable that has left them. */
  readonly named: Values
  readonly loaded: LoadedVariables
  /** For the reload's outcome, if a cold start might give other values. */
  readonly warning: string | undefined
}

export class Environment {
  private readonly realNames = namesAtStart()
  private readonly named: NamedFiles
  private readonly loaded: LoadedFiles
  /** The master's variables that came from the named files. */
  private fromNamed: string[] = []
  private dotenvFile = new DotenvFile('', new Set())

  constructor(cluster: Cluster, listed: readonly string[]) {
    this.named = new NamedFiles(cluster.log, listed)
    this.loaded = new LoadedFiles(cluster, this.realNames)
  }

  /** Called at the first fork, when Node's flags are known. Returns the variables of the first release. */
  start(execArgv: readonly string[], cwd: string): Variables {
    const named = this.named.start(execArgv, cwd)
    const content = dotenvIn(cwd)
    const real =
      this.realNames ?? guessNamesAtStart([...named.map(Object.keys), assignmentsIn(content).map(([name]) => name)])
    this.fromNamed = named.flatMap((file) =>
      Object.keys(file).filter((name) => process.env[name] === file[name] && !real.has(name)),
    )
    this.dotenvFile = new DotenvFile(content, real)
    return this.newRelease(cwd)
  }

  /** Reads the named files again, and returns the variables of a new release. */
  newRelease(cwd: string): Variables {
    const fromDotenv = this.named.includes('.env', cwd) ? [] : this.dotenvFile.matching
    const named = this.namedValues(cwd, [...this.fromNamed, ...fromDotenv])
    const outdated = this.dotenvFile.possiblyOutdated(cwd).filter((name) => !Object.hasOwn(named, name))
    const loaded = this.loaded.newRelease(outdated.filter((name) => fromDotenv.includes(name)))
    return { named, loaded, warning: warningOf(outdated.filter((name) => !loaded.withheld.includes(name))) }
  }

  applyTo(fork: Fork, { named, loaded }: Variables): void {
    const values = this.loaded.valuesFor(fork.slot, loaded)
    // A variable that has left the named files is removed, unless the app's loader has set it.
    for (const [name, value] of Object.entries(named)) values[name] = value ?? values[name]
    for (const [name, value] of Object.entries(values)) if (!(name in fork.env)) fork.env[name] = value
    this.named.removeFlags(fork)
    this.loaded.watch(fork, loaded, this.fromNamed)
  }

  /** Of the master's own variables, the named files replace only those in `replaceable`. */
  private namedValues(cwd: string, replaceable: readonly string[]): Values {
    const entries = Object.entries({ ...removalsOf(this.fromNamed), ...this.named.read(cwd) })
    return Object.fromEntries(
      entries.filter(([name]) => replaceable.includes(name) || !Object.hasOwn(process.env, name)),
    )
  }
}

function warningOf([first, ...others]: string[]): string | undefined {
  if (!first) return undefined
  return (
    `.env has changed, and workers keep the master's value of ${first}${others.length > 0 ? ` and ${others.length} more` : ''} ` +
    "until a restart; if only the master loads that file, set reload({ env: '.env' })"
  )
}
