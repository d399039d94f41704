// Runs in a worker: tells the master which env files the app read before it called throng().
import type { Self } from '../../../contract'
import { type Assignment, assignmentsIn, contentOf, couldGive } from './lines'

export const ENV_CHANNEL = 'reload.env'

export interface EnvReport {
  /** The lines of each file that name a variable which the worker has. */
  files: Assignment[][]
  /** The worker's values that came from those lines. */
  values: Record<string, string>
}

/** In `THRONGED_ASSUMED`, as JSON: the variables that the master has withheld, assuming that the app loads this file. */
export interface Assumption {
  path: string
  names: readonly string[]
}

/** Throws if the master's assumption was wrong, so that no worker serves without those variables. */
export function reportEnvFiles(self: Self): void {
  const assumption = takeAssumption()
  if (assumption) requireLoaded(assumption)
  // Left by preload.ts, where the master has asked for it.
  const takeReads = Reflect.get(globalThis, Symbol.for('thronged.takeReads')) as (() => (string | URL)[]) | undefined
  const paths = takeReads?.() ?? (assumption && [assumption.path])
  if (!paths) return
  const files = paths
    .map((path) => assignmentsIn(contentOf(path)).filter(([name]) => Object.hasOwn(process.env, name)))
    .filter((assignments) => assignments.length > 0)
  const loaded = files.flat().filter(([name, text]) => couldGive(text, process.env[name]))
  const values = Object.fromEntries(loaded.map(([name]) => [name, process.env[name] as string]))
  void self.channel<never, EnvReport>(ENV_CHANNEL).send({ files, values })
}

function takeAssumption(): Assumption | undefined {
  const json = process.env.THRONGED_ASSUMED
  delete process.env.THRONGED_ASSUMED
  return json ? (JSON.parse(json) as Assumption) : undefined
}

/** A name that has left the file is rightly missing. */
function requireLoaded({ path, names }: Assumption): void {
  const inFile = assignmentsIn(contentOf(path)).map(([name]) => name)
  const missing = names.find((name) => inFile.includes(name) && !Object.hasOwn(process.env, name))
  if (!missing) return
  throw new Error(
    `thronged: .env has changed, but this worker did not load it before throng(), and lacks ${missing}; ` +
      "set reload({ env: '.env' }), and restart",
  )
}
