// Runs in a worker: tells the master which env files the app read before it called throng().
import type { Self } from '../../../contract'
import { type Assignment, assignmentsIn, contentOf, couldGive } from './lines'

export const ENV_CHANNEL = 'reload.env'

export interface EnvReport {
  /** The lines of each file that name a variable which the worker has. */
  files: Assignment[][]
  /** The worker's values that came from those lines. */
  values: Record<string, string>
  /** The withheld variables that the app should have loaded again, and has not. An older thronged leaves this out. */
  missing?: string[]
}

/** In `THRONGED_WITHHELD`, as JSON: the variables that the master has left for the app's loader to set. */
export interface Withheld {
  names: readonly string[]
  /** The path of `.env`, where the master only assumes that the app loads it. */
  assumedFile: string | undefined
}

/** Throws if the app has not loaded what the master withheld, so that no worker serves without those variables. */
export function reportEnvFiles(self: Self): void {
  const withheld = takeWithheld()
  // Left by preload.ts, where the master has asked for it.
  const takeReads = Reflect.get(globalThis, Symbol.for('thronged.takeReads')) as (() => (string | URL)[]) | undefined
  if (!takeReads && !withheld.assumedFile) return
  const paths = [...(takeReads?.() ?? []), ...(withheld.assumedFile ? [withheld.assumedFile] : [])]
  const all = paths.map((path) => assignmentsIn(contentOf(path)))
  const files = all.map((lines) => lines.filter(([name]) => isSet(name))).filter((lines) => lines.length > 0)
  const loaded = files.flat().filter(([name, text]) => couldGive(text, process.env[name]))
  const values = Object.fromEntries(loaded.map(([name]) => [name, process.env[name] as string]))
  const missing = missingOf(withheld, all.flat())
  void self.channel<never, EnvReport>(ENV_CHANNEL).send({ files, values, missing })
  if (missing.length === 0) return
  throw new Error(
    `thronged: this worker lacks ${missing[0]}, since only the master loads it before throng(); ` +
      "reload again to keep the master's value, or name its file in reload({ env }) and restart",
  )
}

function takeWithheld(): Withheld {
  const json = process.env.THRONGED_WITHHELD
  delete process.env.THRONGED_WITHHELD
  return json ? (JSON.parse(json) as Withheld) : { names: [], assumedFile: undefined }
}

/**
 * A variable that has left the files is rightly missing. So is one that is only in a file which the app reads for another
 * purpose, such as `.env.example`: a watched worker that has loaded some variables is therefore trusted with the rest.
 */
function missingOf({ names, assumedFile }: Withheld, lines: Assignment[]): string[] {
  if (!assumedFile && names.some(isSet)) return []
  return names.filter((name) => !isSet(name) && lines.some(([inFile]) => inFile === name))
}

function isSet(name: string): boolean {
  return Object.hasOwn(process.env, name)
}
