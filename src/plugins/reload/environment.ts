// Runs in the master: gives new workers the variables that a cold start would.
// A worker inherits the master's environment, which wins over any file. So a new release starts without what the master
// got from the files that the app loads, and the app's loader sets those again. The files that `env` and `--env-file`
// name are read here. All else that the master has is passed on.
import { resolve } from 'node:path'
import type { Cluster, Fork } from '../../contract'
import { attempt } from '../../kit/attempt'
import { type EnvFile, readEnvFile, takeEnvFiles } from '../../kit/env-files'
import { nodeRequire } from '../../kit/modules'
import { isMissing } from '../../kit/origin'
import { couldGive, ENV_CHANNEL, type EnvReport } from './env-report'
import { addPreload } from './find-preload'
import { namesAtStart, namesBefore } from './real-env'

/** `undefined` removes a variable that the master has. */
type Values = Record<string, string | undefined>

/** What the workers of one release get on top of the master's environment. */
export interface Variables {
  /** From the named files. */
  readonly named: Values
  /** What the app's loader is to set again. */
  readonly withheld: readonly string[]
  /** What it set in each slot's first worker. A replacement gets the same, whatever has become of the files. */
  readonly loaded: Map<number, Values>
}

export class Environment {
  private readonly realNames = namesAtStart()
  /** As it was before `master` ran. What the master changes later did not come from the entry file's loader. */
  private readonly initial = { ...process.env }
  private named: EnvFile[] = []
  /** Whether Node's own files could be read at the start. If not, workers read them as they would without this plugin. */
  private replacesFlags = true
  /** The master's variables that came from the named files. Any other that it has wins over those files. */
  private fromNamed: string[] = []
  /** The master's variables that equal those of `.env`, provided that it has every name in that file. */
  private fromDotenv: string[] = []
  /** The master's variables that came from files which the workers load too. */
  private readonly fromLoader = new Set<string>()
  private hasReport = false
  private readonly unreported = new Map<number, Variables>()

  constructor(private readonly cluster: Cluster) {
    cluster.channel<EnvReport>(ENV_CHANNEL).on((report, { id, slot }) => this.onReport(report, id, slot))
    cluster.on('exit', ({ id }) => this.unreported.delete(id))
  }

  /** Learns what the master has from which file. Called at the first fork, when Node's flags are known. */
  start(listed: readonly string[], execArgv: readonly string[], cwd: string): void {
    const flagged = takeEnvFiles(execArgv).files
    try {
      for (const file of flagged) valuesOf(file, cwd)
    } catch (error) {
      this.cluster.log.warn(`reloads will keep the variables that they start with, since ${(error as Error).message}`)
      this.replacesFlags = false
    }
    this.named = [...listed.map((path) => ({ path, optional: false })), ...(this.replacesFlags ? flagged : [])]
    const read = (path: string): Values => attempt(() => readEnvFile(resolve(cwd, path))) ?? {}
    const [named, dotenv] = [this.named.map(({ path }) => read(path)), read('.env')]
    const real = this.realNames ?? namesBefore([...named, dotenv].map(Object.keys))
    const matching = (file: Values): string[] =>
      Object.keys(file).filter((name) => process.env[name] === file[name] && !real.has(name))
    this.fromNamed = named.flatMap(matching)
    if (Object.keys(dotenv).every((name) => Object.hasOwn(process.env, name)))
      this.fromDotenv = matching(dotenv).filter((name) => !this.fromNamed.includes(name))
  }

  /** Reads the env files, and returns the variables for a new release. A later file wins. */
  read(cwd: string, isReload: boolean): Variables {
    const readsDotenv = isReload && this.loadsDotenvUnseen()
    if (readsDotenv) this.cluster.log.info('assuming that the master has loaded .env, and reading it again')
    else if (isReload) this.warnOfUnfollowedDotenv(cwd)
    const removed = [...this.fromNamed, ...(readsDotenv ? this.fromDotenv : [])]
    const named: Values = Object.fromEntries(removed.map((name) => [name, undefined]))
    const replaceable = new Set([...this.fromNamed, ...this.fromDotenv])
    for (const file of [...(readsDotenv ? [{ path: '.env', optional: true }] : []), ...this.named]) {
      for (const [name, value] of Object.entries(valuesOf(file, cwd))) {
        if (replaceable.has(name) || !Object.hasOwn(process.env, name)) named[name] = value
      }
    }
    return { named, withheld: [...this.fromLoader], loaded: new Map() }
  }

  applyTo(fork: Fork, variables: Variables): void {
    const loaded = variables.loaded.get(fork.slot)
    const withheld = Object.fromEntries(variables.withheld.map((name) => [name, undefined]))
    const byLoader = Object.entries({ ...withheld, ...loaded }).filter(([name]) => this.isUnchanged(name))
    const values: Values = Object.fromEntries(byLoader)
    for (const [name, value] of Object.entries(variables.named)) values[name] = value ?? values[name]
    for (const [name, value] of Object.entries(values)) if (!(name in fork.env)) fork.env[name] = value
    // Node would read the files as they are now, whatever release this is.
    if (this.replacesFlags) fork.execArgv = takeEnvFiles(fork.execArgv).rest
    if (loaded || !this.hasSetVariables() || !addPreload(fork)) return
    fork.env.THRONGED_LIST_READS = '1'
    fork.onStart(({ id }) => this.unreported.set(id, variables))
  }

  private onReport({ files, values }: EnvReport, id: number, slot: number): void {
    this.hasReport = true
    const real =
      this.realNames ??
      namesBefore(files.map((file) => file.map(([name]) => name).filter((name) => name in this.initial)))
    for (const [name, text] of files.flat()) {
      if (!real.has(name) && couldGive(text, this.initial[name])) this.fromLoader.add(name)
    }
    this.unreported.get(id)?.loaded.set(slot, this.fromLoader.size > 0 ? values : {})
  }

  private warnOfUnfollowedDotenv(cwd: string): void {
    const unfollowed = this.fromLoader.size > 0 ? [] : this.fromDotenv
    const values = attempt(() => readEnvFile(resolve(cwd, '.env')))
    if (values && unfollowed.some((name) => values[name] !== process.env[name]))
      this.cluster.log.once(".env has changed, but workers do not load it; if they should, set reload({ env: '.env' })")
  }

  private isUnchanged(name: string): boolean {
    return process.env[name] === this.initial[name]
  }

  /** Whether the entry file may have loaded anything. If not, there is no need to watch what a worker reads. */
  private hasSetVariables(): boolean {
    const isAccountedFor = (name: string): boolean =>
      this.realNames?.has(name) || this.fromNamed.includes(name) || name.startsWith('THRONGED_')
    return !Object.keys(this.initial).every(isAccountedFor)
  }

  /** Whether the master has loaded `.env` though no worker was seen to: they cannot be watched, or only it runs dotenv. */
  private loadsDotenvUnseen(): boolean {
    if (this.fromDotenv.length === 0 || this.fromLoader.size > 0) return false
    return !this.hasReport || Object.keys(nodeRequire().cache).some((path) => /node_modules[/\\]dotenv[/\\]/.test(path))
  }
}

function valuesOf({ path, optional }: EnvFile, cwd: string): Values {
  return optional && isMissing(resolve(cwd, path)) ? {} : readEnvFile(resolve(cwd, path))
}
