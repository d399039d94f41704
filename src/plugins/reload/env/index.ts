// Runs in the master: gives new workers the variables that a cold start would.
// A worker inherits the master's environment, which wins over any file. So what the master got from a file is taken out:
// - named.ts: the files of `env` and `--env-file`. The master reads them again.
// - loaded.ts: the files that the app loads by itself. Its own loader sets those variables again in the worker.
// - dotenv.ts: `.env`, if only the master loads it, with dotenv. The master reads it again, with that dotenv.
// All else that the master has is passed on, with a warning if a file now says otherwise (known-files.ts, warnings.ts).
import type { Cluster, Fork } from '../../../contract'
import { parseWithDotenv } from './dotenv'
import { KnownFiles } from './known-files'
import { assignmentsIn } from './lines'
import { LoadedFiles, type LoadedVariables } from './loaded'
import { NamedFiles } from './named'
import { guessNamesAtStart, namesAtStart } from './real'
import { removalsOf, type Values } from './values'
import { warningAbout } from './warnings'

/** What the workers of one release get on top of the master's environment. */
export interface Variables {
  /** From the named files. `undefined` is for a variable that has left them. */
  readonly named: Values
  /** The content of `.env`. */
  readonly dotenv: string
  readonly loaded: LoadedVariables
}

export class Environment {
  /** The variables that the master was started with, or else a guess at them. */
  private readonly startupNames: Set<string>
  private readonly named: NamedFiles
  private readonly known: KnownFiles
  private readonly loaded: LoadedFiles

  /** Made at the first fork. `initial` is the master's environment before the app's `master` function ran. */
  constructor(
    cluster: Cluster,
    listed: readonly string[],
    initial: Values,
    execArgv: readonly string[],
    private readonly cwd: string,
  ) {
    const realNames = namesAtStart()
    this.named = new NamedFiles(cluster.log, listed, execArgv, cwd)
    this.known = new KnownFiles(cwd)
    this.loaded = new LoadedFiles(cluster, realNames, initial, this.known)
    const inDotenv = assignmentsIn(this.known.dotenvFile.content).map(([name]) => name)
    this.startupNames = realNames ?? guessNamesAtStart([...this.named.atStart.map(Object.keys), inDotenv])
  }

  /** Reads the named files again, and returns the variables of a new release. */
  newRelease(): Variables {
    const { dotenvFile } = this.known
    const fromDotenv = this.named.includes('.env', this.cwd)
      ? []
      : dotenvFile.matching().filter((name) => !this.startupNames.has(name))
    const named = renewals(this.takenFrom(this.named.atStart), this.named.read(this.cwd), fromDotenv)
    const outdated = dotenvFile.hasChanged() ? fromDotenv.filter((name) => !Object.hasOwn(named, name)) : []
    return { named, dotenv: dotenvFile.contentNow(), loaded: this.loaded.newRelease(outdated) }
  }

  applyTo(fork: Fork, variables: Variables): void {
    const values = { ...this.dotenvValues(variables), ...this.loaded.valuesFor(fork.slot, variables.loaded) }
    // A variable that has left the named files is removed, unless the app's loader has set it.
    for (const [name, value] of Object.entries(variables.named)) values[name] = value ?? values[name]
    for (const [name, value] of Object.entries(values)) if (!(name in fork.env)) fork.env[name] = value
    this.named.removeFlags(fork)
    this.loaded.watch(fork, variables.loaded, this.takenFrom(this.named.atStart))
  }

  /** For a reload's outcome, where a cold start might give other values. They depend on what workers have reported. */
  warningsOf(variables: Variables): string[] {
    const { loaded } = variables
    const renewed = { ...removalsOf(loaded.withheld), ...this.dotenvValues(variables), ...variables.named }
    const kept = Object.keys(process.env).filter(
      (name) => !this.startupNames.has(name) && !Object.hasOwn(renewed, name),
    )
    return this.known.all.flatMap((file) => {
      const isNamed = this.named.includes(file.path, this.cwd)
      return warningAbout(file, isNamed, this.known.outdatedBy(file, kept), loaded) ?? []
    })
  }

  /** The master's variables that came from `files`. A loader may set them after the first fork, so this is not stored. */
  private takenFrom(files: readonly Values[]): string[] {
    return files.flatMap((file) =>
      Object.keys(file).filter((name) => process.env[name] === file[name] && !this.startupNames.has(name)),
    )
  }

  /**
   * The new values of `.env`, if only the master has loaded it, with dotenv. That is taken to be so if the master has every
   * name in the file, and a value that no other file explains.
   */
  private dotenvValues({ dotenv, loaded }: Variables): Values {
    const { dotenvFile } = this.known
    const [atStart, now] = [parseWithDotenv(dotenvFile.content), parseWithDotenv(dotenv)]
    const taken = this.takenFrom([atStart])
    const isLoadedAgain = (name: string): boolean => name in now && loaded.withheld.includes(name)
    if (dotenvFile.isRead && taken.some(isLoadedAgain)) return {}
    const explained = [...loaded.withheld, ...this.takenFrom(this.named.atStart)]
    const hasEveryName = Object.keys(atStart).every((name) => name in process.env)
    return hasEveryName && taken.some((name) => !explained.includes(name)) ? renewals(taken, now) : {}
  }
}

/** What `now` changes in the master's environment. Of its variables, only those in `taken` or `others` are replaced. */
function renewals(taken: readonly string[], now: Values, others: readonly string[] = []): Values {
  return Object.fromEntries(
    Object.entries({ ...removalsOf(taken), ...now }).filter(
      ([name]) => taken.includes(name) || others.includes(name) || !Object.hasOwn(process.env, name),
    ),
  )
}
