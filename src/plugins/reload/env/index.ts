// Runs in the master: gives new workers the variables that a cold start would.
// A worker inherits the master's environment, which wins over any file. So what the master got from a file is taken out:
// - named.ts: the files of `env` and `--env-file`. The master reads them again.
// - loaded.ts: the files that the app loads by itself. Its own loader sets those variables again in the worker.
// - dotenv.ts: `.env`, where the master has loaded it and no worker was seen to. The master reads it again, or warns.
// All else that the master has is passed on.
import type { Cluster, Fork } from '../../../contract'
import { MastersDotenv } from './dotenv'
import { LoadedFiles, type LoadedVariables } from './loaded'
import { NamedFiles } from './named'
import { guessNamesAtStart, namesAtStart, removalsOf, type Values } from './real'

/** What the workers of one release get on top of the master's environment. */
export interface Variables {
  /** From the files that the master reads. A variable that has left them is removed, unless the app's loader sets it. */
  readonly fromFiles: Values
  readonly loaded: LoadedVariables
}

export class Environment {
  private readonly realNames = namesAtStart()
  private readonly named: NamedFiles
  private readonly loaded: LoadedFiles
  private readonly dotenv: MastersDotenv
  /** The master's variables that came from the named files, and from `.env`. Its other variables win over those files. */
  private fromNamed: string[] = []
  private fromDotenv: string[] = []

  constructor(cluster: Cluster, listed: readonly string[]) {
    this.named = new NamedFiles(cluster.log, listed)
    this.loaded = new LoadedFiles(cluster, this.realNames)
    this.dotenv = new MastersDotenv(cluster.log, this.loaded)
  }

  /** Called at the first fork, when Node's flags are known. Returns the variables of the first release. */
  start(execArgv: readonly string[], cwd: string): Variables {
    const named = this.named.start(execArgv, cwd)
    const dotenv = this.named.includes('.env', cwd) ? {} : this.dotenv.start(cwd)
    const real = this.realNames ?? guessNamesAtStart([...named, dotenv].map(Object.keys))
    const takenFrom = (file: Values): string[] =>
      Object.keys(file).filter((name) => process.env[name] === file[name] && !real.has(name))
    this.fromNamed = named.flatMap(takenFrom)
    this.fromDotenv = takenFrom(dotenv).filter((name) => !this.fromNamed.includes(name))
    return this.variablesFrom({}, cwd)
  }

  /** Reads the files again, and returns the variables of a new release. */
  reload(cwd: string): Variables {
    return this.variablesFrom(this.dotenv.reload(cwd, this.fromDotenv), cwd)
  }

  applyTo(fork: Fork, { fromFiles, loaded }: Variables): void {
    const values = this.loaded.valuesFor(fork.slot, loaded)
    for (const [name, value] of Object.entries(fromFiles)) values[name] = value ?? values[name]
    for (const [name, value] of Object.entries(values)) if (!(name in fork.env)) fork.env[name] = value
    this.named.removeFlags(fork)
    this.loaded.watch(fork, loaded, this.fromNamed)
  }

  private variablesFrom(dotenv: Values, cwd: string): Variables {
    const isReplaceable = (name: string): boolean =>
      this.fromNamed.includes(name) || this.fromDotenv.includes(name) || !Object.hasOwn(process.env, name)
    const entries = Object.entries({ ...removalsOf(this.fromNamed), ...dotenv, ...this.named.read(cwd) })
    return {
      fromFiles: Object.fromEntries(entries.filter(([name]) => isReplaceable(name))),
      loaded: this.loaded.newRelease(),
    }
  }
}
