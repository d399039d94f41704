// Runs in the master: the env files that the entry file loads by itself, with dotenv or the like.
// Each worker reports the files that it read (report.ts), which shows what the master got from them. A new release starts
// without those variables, so that the app's loader sets them again.
// Workers cannot be watched in a bundle, or under Bun, Deno or `--permission`. If `.env` has changed there, the app is
// assumed to load that file. A worker that does not get the variables back fails before it serves.
import { resolve } from 'node:path'
import type { Cluster, Fork } from '../../../contract'
import { addPreload } from '../find-preload'
import { couldGive } from './lines'
import { guessNamesAtStart } from './real'
import { ENV_CHANNEL, type EnvReport, type Withheld } from './report'
import { removalsOf, type Values } from './values'

const ASSUMED =
  '.env has changed, and thronged cannot see which files the app loads; assuming that it loads .env before throng()'

/** The app's own variables in one release. */
export interface LoadedVariables {
  /** The names that the app's loader is to set again. */
  readonly withheld: readonly string[]
  /** Whether some of them are withheld although no worker was seen to load them. */
  readonly isAssumed: boolean
  /** What the loader set in each slot's first worker. A replacement inherits these values, whatever the files say by then. */
  readonly bySlot: Map<number, Values>
}

export class LoadedFiles {
  private hasWatchedWorker = false
  /** The master's variables that came from files which the workers were seen to load too. */
  private readonly loadedByWorkers = new Set<string>()
  /** The variables that were withheld from a worker, which then did not load them. */
  private readonly neverWithheld = new Set<string>()
  /** As it was before the app's `master` function ran. Later changes did not come from the entry file's loader. */
  private readonly initial = { ...process.env }
  /** The release of each worker whose report is awaited, by the worker's id. */
  private readonly reporting = new Map<number, LoadedVariables>()

  /** `realNames` are those that the master was started with, where the system tells. */
  constructor(
    private readonly cluster: Cluster,
    private readonly realNames: Set<string> | undefined,
  ) {
    cluster.channel<EnvReport>(ENV_CHANNEL).on((report, { id, slot }) => this.onReport(report, id, slot))
    cluster.on('exit', ({ id }) => this.reporting.delete(id))
  }

  /** `outdated` are the master's variables that matched `.env` before it changed. */
  newRelease(outdated: readonly string[]): LoadedVariables {
    const candidates = this.hasWatchedWorker
      ? [...this.loadedByWorkers]
      : outdated.filter((name) => name in this.initial)
    const withheld = candidates.filter((name) => !this.neverWithheld.has(name))
    const isAssumed = !this.hasWatchedWorker && withheld.length > 0
    if (isAssumed) this.cluster.log.once(ASSUMED)
    return { withheld, isAssumed, bySlot: new Map() }
  }

  /** A variable that the master has changed since it called throng() is not withheld, so that its new value is passed on. */
  valuesFor(slot: number, { withheld, bySlot }: LoadedVariables): Values {
    const values = { ...removalsOf(withheld), ...bySlot.get(slot) }
    return Object.fromEntries(Object.entries(values).filter(([name]) => process.env[name] === this.initial[name]))
  }

  /** Has a slot's first worker report what it loads, unless the master has no variable that a loader could have set. */
  watch(fork: Fork, variables: LoadedVariables, fromNamedFiles: readonly string[]): void {
    const isAccountedFor = (name: string): boolean =>
      this.realNames?.has(name) || fromNamedFiles.includes(name) || name.startsWith('THRONGED_')
    if (variables.bySlot.has(fork.slot) || Object.keys(this.initial).every(isAccountedFor)) return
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

  private onReport({ files, values, missing = [] }: EnvReport, id: number, slot: number): void {
    for (const name of missing) this.neverWithheld.add(name)
    const variables = this.reporting.get(id)
    if (!variables || missing.length > 0) return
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
