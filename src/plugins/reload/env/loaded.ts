// Runs in the master: the env files that the entry file loads by itself, with dotenv or the like.
// Each worker reports the files that it read (report.ts), which shows what the master got from them. A new release starts
// without those variables, so that the app's loader sets them again.
// Workers cannot be watched in a bundle, or under Bun, Deno or `--permission`. If `.env` has changed there, the app is
// assumed to load that file.
// A worker that does not get the variables back fails before it serves, and the next one inherits them. That happens with a
// loader that marks the environment as loaded, since workers inherit the mark.
import { resolve } from 'node:path'
import type { Cluster, Fork } from '../../../contract'
import { addPreload } from '../find-preload'
import type { KnownFiles } from './known-files'
import { couldGive } from './lines'
import { guessNamesAtStart } from './real'
import { ENV_CHANNEL, type EnvReport, type Withheld } from './report'
import { removalsOf, type Values } from './values'

const ASSUMED =
  '.env has changed, and thronged cannot see which files the app loads; assuming that it loads .env before throng()'

/** The app's own variables in one release. */
export interface LoadedVariables {
  /** The names that the app's loader is to set again. It gets shorter when a worker fails for lack of some. */
  withheld: readonly string[]
  /** The names that were taken out of `withheld`, so that workers inherit them from the master. */
  readonly inherited: string[]
  /** The names that the release's workers lack, and that a cold start might give them. */
  unset: readonly string[]
  /** Whether a worker has exited before throng(), perhaps for lack of the withheld variables. */
  hasFailedEarly: boolean
  /** Whether some of them are withheld although no worker was seen to load them. */
  readonly isAssumed: boolean
  /** What the loader set in each slot's first worker. A replacement inherits these values, whatever the files say by then. */
  readonly bySlot: Map<number, Values>
}

export class LoadedFiles {
  private hasWatchedWorker = false
  /** Whether a worker has started well although variables were withheld from it. */
  private hasLoadedAgain = false
  /** The master's variables that came from files which the workers were seen to load too. */
  private readonly loadedByWorkers = new Set<string>()
  /** The variables that were withheld from a worker, which then did not load them. */
  private readonly neverWithheld = new Set<string>()
  private firstRelease: LoadedVariables | undefined
  /** The release of each worker whose report is awaited, by the worker's id. */
  private readonly reporting = new Map<number, LoadedVariables>()

  /**
   * `realNames` are those that the master was started with, where the system tells. `initial` is its environment before
   * the app's `master` function ran. Later changes did not come from the entry file's loader.
   */
  constructor(
    private readonly cluster: Cluster,
    private readonly realNames: Set<string> | undefined,
    private readonly initial: Values,
    private readonly known: KnownFiles,
  ) {
    cluster.channel<EnvReport>(ENV_CHANNEL).on((report, { id, slot }) => this.onReport(report, id, slot))
    cluster.on('exit', ({ id }, code) => this.onExit(id, code))
  }

  /** `outdated` are the master's variables that matched `.env` before it changed. */
  newRelease(outdated: readonly string[]): LoadedVariables {
    const candidates = this.hasWatchedWorker
      ? [...this.loadedByWorkers]
      : outdated.filter((name) => name in this.initial)
    const withheld = candidates.filter((name) => !this.neverWithheld.has(name))
    const isAssumed = !this.hasWatchedWorker && withheld.length > 0
    if (isAssumed) this.cluster.log.once(ASSUMED)
    const release = { withheld, inherited: [], unset: [], hasFailedEarly: false, isAssumed, bySlot: new Map() }
    this.firstRelease ??= release
    return release
  }

  /** A variable that the master has changed since it called throng() is not withheld, so that its new value is passed on. */
  valuesFor(slot: number, { withheld, bySlot }: LoadedVariables): Values {
    const values = { ...removalsOf(withheld), ...bySlot.get(slot) }
    return Object.fromEntries(Object.entries(values).filter(([name]) => process.env[name] === this.initial[name]))
  }

  /** Has a slot's first worker report what it loads, unless the master has no variable that a loader could have set. */
  watch(fork: Fork, variables: LoadedVariables, fromNamedFiles: readonly string[]): void {
    if (variables.bySlot.has(fork.slot) || !this.hasAddedVariables(process.env, fromNamedFiles)) return
    if (addPreload(fork)) fork.env.THRONGED_LIST_READS = '1'
    if (variables.withheld.length > 0) {
      const withheld: Withheld = {
        names: variables.withheld.filter((name) => fork.env[name] === undefined && name in fork.env),
        assumedFile: variables.isAssumed ? resolve(fork.cwd ?? '.', '.env') : undefined,
      }
      fork.env.THRONGED_WITHHELD = JSON.stringify(withheld)
    }
    fork.onStart(({ id }) => this.reporting.set(id, variables))
  }

  /** Whether `env` has a variable that the master was not started with, other than `names`. */
  private hasAddedVariables(env: Values, names: readonly string[]): boolean {
    return Object.keys(env).some(
      (name) => !this.realNames?.has(name) && !names.includes(name) && !name.startsWith('THRONGED_'),
    )
  }

  /**
   * An app that checks its variables at once exits before it can report that they are missing. They can be missing only
   * if the master has a variable that may make a loader skip workers, such as `__NEXT_PROCESSED_ENV`. If a file has
   * changed, the app may be refusing a new value instead, so the master's values are not tried.
   */
  private onExit(id: number, code: number | null): void {
    const variables = this.reporting.get(id)
    this.reporting.delete(id)
    if (!variables || !code || variables.bySlot.size > 0 || this.hasLoadedAgain) return
    variables.hasFailedEarly = this.hasAddedVariables(this.initial, variables.withheld)
    const hasChanged = this.known.all.some((file) => file.isRead && file.hasChanged())
    if (variables.hasFailedEarly && !hasChanged) inherit(variables, variables.withheld)
  }

  private onReport(
    { files, values, missing = [], unset = [], contents = {} }: EnvReport,
    id: number,
    slot: number,
  ): void {
    const variables = this.reporting.get(id)
    this.reporting.delete(id)
    if (!variables) return
    for (const [path, content] of Object.entries(contents))
      this.known.noteRead(path, variables === this.firstRelease ? content : '')
    if (missing.length > 0) return inherit(variables, missing)
    for (const name of variables.inherited) this.neverWithheld.add(name)
    // A name that was not withheld counts only once the loader is known to skip workers. Otherwise it may yet set it.
    variables.unset = unset.filter((name) => variables.withheld.includes(name) || this.neverWithheld.size > 0)
    this.hasLoadedAgain ||= variables.withheld.some((name) => !unset.includes(name))
    if (!variables.isAssumed) this.learnNames(files)
    // If the master got nothing from the files, each worker loads them for itself, as without this plugin.
    variables.bySlot.set(slot, this.loadedByWorkers.size > 0 || variables.isAssumed ? values : {})
  }

  private learnNames(files: EnvReport['files']): void {
    this.hasWatchedWorker = true
    const real =
      this.realNames ??
      guessNamesAtStart(files.map((file) => file.map(([name]) => name).filter((name) => name in this.initial)))
    for (const [name, text] of files.flat()) {
      if (!real.has(name) && couldGive(text, this.initial[name])) this.loadedByWorkers.add(name)
    }
  }
}

/** Has the release's next workers inherit `names` from the master. */
function inherit(variables: LoadedVariables, names: readonly string[]): void {
  variables.inherited.push(...names)
  variables.withheld = variables.withheld.filter((name) => !names.includes(name))
}
