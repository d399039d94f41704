// Runs in the master: the env files that the entry file loads by itself, with dotenv or the like.
// Each worker reports the files that it read (report.ts), which shows what the master got from them. A new release starts
// without those variables, so that the app's loader sets them again.
import type { Cluster, Fork } from '../../../contract'
import { addPreload } from '../find-preload'
import { guessNamesAtStart, removalsOf, type Values } from './real'
import { couldGive, ENV_CHANNEL, type EnvReport } from './report'

/** The app's own variables in one release. */
export interface LoadedVariables {
  /** The names that the app's loader is to set again. */
  readonly withheld: readonly string[]
  /** What it set in each slot's first worker. A replacement gets the same, whatever has become of the files. */
  readonly bySlot: Map<number, Values>
}

export class LoadedFiles {
  /** False until a worker has reported. Workers cannot be watched in a bundle, or under Bun, Deno or `--permission`. */
  hasReport = false
  /** The master's variables that came from files which the workers load too. */
  readonly names = new Set<string>()
  /** As it was before the app's `master` function ran. Later changes did not come from the entry file's loader. */
  private readonly initial = { ...process.env }
  /** The workers that are being watched, by id. */
  private readonly watched = new Map<number, LoadedVariables>()

  /** `realNames` are those that the master was started with, where the system tells. */
  constructor(
    cluster: Cluster,
    private readonly realNames: Set<string> | undefined,
  ) {
    cluster.channel<EnvReport>(ENV_CHANNEL).on((report, { id, slot }) => this.onReport(report, id, slot))
    cluster.on('exit', ({ id }) => this.watched.delete(id))
  }

  newRelease(): LoadedVariables {
    return { withheld: [...this.names], bySlot: new Map() }
  }

  valuesFor(slot: number, { withheld, bySlot }: LoadedVariables): Values {
    const values = { ...removalsOf(withheld), ...bySlot.get(slot) }
    return Object.fromEntries(Object.entries(values).filter(([name]) => process.env[name] === this.initial[name]))
  }

  /** Has a slot's first worker report what it reads, unless the master has no variable that a loader could have set. */
  watch(fork: Fork, variables: LoadedVariables, fromNamedFiles: readonly string[]): void {
    const isAccountedFor = (name: string): boolean =>
      this.realNames?.has(name) || fromNamedFiles.includes(name) || name.startsWith('THRONGED_')
    if (variables.bySlot.has(fork.slot) || Object.keys(this.initial).every(isAccountedFor) || !addPreload(fork)) return
    fork.env.THRONGED_LIST_READS = '1'
    fork.onStart(({ id }) => this.watched.set(id, variables))
  }

  private onReport({ files, values }: EnvReport, id: number, slot: number): void {
    this.hasReport = true
    const real =
      this.realNames ??
      guessNamesAtStart(files.map((file) => file.map(([name]) => name).filter((name) => name in this.initial)))
    for (const [name, text] of files.flat()) {
      if (!real.has(name) && couldGive(text, this.initial[name])) this.names.add(name)
    }
    this.watched.get(id)?.bySlot.set(slot, this.names.size > 0 ? values : {})
  }
}
