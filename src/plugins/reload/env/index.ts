// Runs in the master: gives new workers the variables that a cold start would.
// A worker inherits the master's environment, which wins over any file. So what the master got from a file is taken out:
// - named.ts: the files of `env` and `--env-file`. The master reads them again.
// - loaded.ts: the files that the app loads by itself. Its own loader sets those variables again in the worker.
// All else that the master has is passed on. No value is ever taken from a file that the user did not name.
import { resolve } from 'node:path'
import type { Cluster, Fork } from '../../../contract'
import { assignmentsIn, contentOf, couldGive } from './lines'
import { LoadedFiles, type LoadedVariables } from './loaded'
import { NamedFiles } from './named'
import { guessNamesAtStart, namesAtStart, removalsOf, type Values } from './real'

const NOT_LOADED =
  '.env has changed, and workers keep its old values, since they do not load it before throng(); ' +
  "for the new values, set reload({ env: '.env' }), and restart"

/** What the workers of one release get on top of the master's environment. */
export interface Variables {
  /** From the named files. A variable that has left them is removed, unless the app's loader sets it. */
  readonly named: Values
  readonly loaded: LoadedVariables
  /** For the reload's outcome, if these may differ from what a cold start gives. */
  readonly warning: string | undefined
}

export class Environment {
  private readonly realNames = namesAtStart()
  private readonly named: NamedFiles
  private readonly loaded: LoadedFiles
  /** The master's variables that came from the named files. */
  private fromNamed: string[] = []
  /** The content of `.env` at the start, unless it is a named file, and the master's variables that match its lines. */
  private dotenv = { content: '', names: [] as string[] }

  constructor(cluster: Cluster, listed: readonly string[]) {
    this.named = new NamedFiles(cluster.log, listed)
    this.loaded = new LoadedFiles(cluster, this.realNames)
  }

  /** Called at the first fork, when Node's flags are known. Returns the variables of the first release. */
  start(execArgv: readonly string[], cwd: string): Variables {
    const named = this.named.start(execArgv, cwd)
    const content = this.named.includes('.env', cwd) ? '' : contentOf(resolve(cwd, '.env'))
    const lines = assignmentsIn(content)
    const real = this.realNames ?? guessNamesAtStart([...named.map(Object.keys), lines.map(([name]) => name)])
    this.fromNamed = named.flatMap((file) =>
      Object.keys(file).filter((name) => process.env[name] === file[name] && !real.has(name)),
    )
    const matching = lines.filter(([name, text]) => couldGive(text, process.env[name]) && !real.has(name))
    this.dotenv = { content, names: matching.map(([name]) => name) }
    return this.reload(cwd)
  }

  /** Reads the named files again, and returns the variables of a new release. */
  reload(cwd: string): Variables {
    const named = this.namedValues(cwd)
    const outdated = this.outdatedNames(cwd).filter((name) => !Object.hasOwn(named, name))
    const loaded = this.loaded.newRelease(outdated)
    const keepsOldValues = outdated.some((name) => !loaded.withheld.includes(name))
    return { named, loaded, warning: keepsOldValues ? NOT_LOADED : undefined }
  }

  applyTo(fork: Fork, { named, loaded }: Variables): void {
    const values = this.loaded.valuesFor(fork.slot, loaded)
    for (const [name, value] of Object.entries(named)) values[name] = value ?? values[name]
    for (const [name, value] of Object.entries(values)) if (!(name in fork.env)) fork.env[name] = value
    this.named.removeFlags(fork)
    this.loaded.watch(fork, loaded, this.fromNamed)
  }

  /** A named file wins over `.env`, but over nothing else that the master has. */
  private namedValues(cwd: string): Values {
    const isReplaceable = (name: string): boolean =>
      this.fromNamed.includes(name) || this.dotenv.names.includes(name) || !Object.hasOwn(process.env, name)
    const entries = Object.entries({ ...removalsOf(this.fromNamed), ...this.named.read(cwd) })
    return Object.fromEntries(entries.filter(([name]) => isReplaceable(name)))
  }

  /** The master's variables that matched `.env`, if that has changed since the start. */
  private outdatedNames(cwd: string): string[] {
    return contentOf(resolve(cwd, '.env')) === this.dotenv.content ? [] : this.dotenv.names
  }
}
