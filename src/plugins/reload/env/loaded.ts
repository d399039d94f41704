// Runs in the master: the env files that the entry file loads by itself, with dotenv or the like.
// Each worker reports the files that it read (report.ts), which shows what the master got from them. A new release starts
// without those variables, so that the app's loader sets them again.
// Workers cannot be watched in a bundle, or under Bun, Deno or `--permission`. If `.env` has changed there, the app is
// assumed to load that file, and a worker that turns out not to fails before it serves.
import { resolve } from 'node:path'
import type { Cluster, Fork } from '../../../contract'
import { addPreload } from '../find-preload'
import { couldGive } from './lines'
import { guessNamesAtStart, removalsOf, type Values } from './real'
import { type Assumption, ENV_CHANNEL, type EnvReport } from './report'

const ASSUMED =
  '.env has changed, and thronged cannot see which files the app loads; assuming that it loads .env before throng(). ' +
  "If it does not, set reload({ env: '.env' }), and restart"

/** The app's own variables in one release. */
export interface LoadedVariables {
  /** The names that the app's loader is to set again. */
  readonly withheld: readonly string[]
  /** Those of them that no worker was seen to load. */
  readonly assumed: readonly string[]
  /** What the loader set in each slot's first worker. A replacement gets the same, whatever has become of the files. */
  readonly bySlot: Map<number, Values>
}

export class LoadedFiles {
  private hasWatchedWorker = false
  /** The master's variables that came from files which the workers were seen to load too. */
  private readonly names = new Set<string>()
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
    const assumed = this.hasWatchedWorker ? [] : outdated.filter((name) => name in this.initial)
    if (assumed.length > 0) this.cluster.log.once(ASSUMED)
    return { withheld: [...this.names, ...assumed], assumed, bySlot: new Map() }
  }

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
    if (variables.assumed.length > 0) {
      const assumption: Assumption = { path: resolve(fork.cwd ?? '.', '.env'), names: variables.assumed }
      fork.env.THRONGED_ASSUMED = JSON.stringify(assumption)
    }
    fork.onStart(({ id }) => this.reporting.set(id, variables))
  }

  private onReport({ files, values }: EnvReport, id: number, slot: number): void {
    const variables = this.reporting.get(id)
    if (!variables) return
    if (variables.assumed.length === 0) this.learnNames(files)
    variables.bySlot.set(slot, this.names.size > 0 || variables.assumed.length > 0 ? values : {})
  }

  private learnNames(files: EnvReport['files']): void {
    this.hasWatchedWorker = true
    const real =
      this.realNames ??
      guessNamesAtStart(files.map((file) => file.map(([name]) => name).filter((name) => name in this.initial)))
    for (const [name, text] of files.flat()) {
      if (!real.has(name) && couldGive(text, this.initial[name])) this.names.add(name)
    }
  }
}
