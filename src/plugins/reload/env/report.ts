// Runs in a worker: tells the master which env files the app read before it called throng().
import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { Self } from '../../../contract'
import { attempt } from '../../../kit/attempt'
import { type Assignment, assignmentsIn, contentOf, couldGive, hasEnvName, isTemplate } from './lines'

export const ENV_CHANNEL = 'reload.env'

export interface EnvReport {
  /** The lines of each file that name a variable which the worker has. */
  files: Assignment[][]
  /** The worker's values that came from those lines. */
  values: Record<string, string>
  /** The names that it lacks, withheld or in its env files. An older thronged leaves out this field and those below. */
  unset?: string[]
  /** The withheld variables that it lacks though they are in a file which the worker has read. */
  missing?: string[]
  /** The content of each env file that it has read, by its path. The file may have changed when the master gets this. */
  contents?: Record<string, string>
}

/** In `THRONGED_WITHHELD`, as JSON: the variables that the master has left for the app's loader to set. */
export interface Withheld {
  names: readonly string[]
  /** The path of `.env`, where the master only assumes that the app loads it. */
  assumedFile: string | undefined
}

/** Throws if the app has not loaded what the master withheld, so that no worker serves without those variables. */
export function reportEnvFiles(self: Self): void {
  const { names, assumedFile } = takeWithheld()
  // Left by preload.ts, where the master has asked for it.
  const takeReads = Reflect.get(globalThis, Symbol.for('thronged.takeReads')) as (() => (string | URL)[]) | undefined
  if (!takeReads && !assumedFile && names.length === 0) return
  const all = [...(takeReads?.() ?? []), ...(assumedFile ? [assumedFile] : [])].map((read) => {
    const path = typeof read === 'string' ? resolve(read) : (attempt(() => fileURLToPath(read)) ?? '')
    const content = contentOf(path)
    return { path, content, lines: assignmentsIn(content) }
  })
  const files = all.map(({ lines }) => lines.filter(([name]) => isSet(name))).filter((lines) => lines.length > 0)
  const loaded = files.flat().filter(([name, text]) => couldGive(text, process.env[name]))
  const values = Object.fromEntries(loaded.map(([name]) => [name, process.env[name] as string]))
  const envFiles = all.filter(
    ({ path, lines }) =>
      !isTemplate(path, lines) && (hasEnvName(path) || lines.some(([name]) => isSet(name) || names.includes(name))),
  )
  const namesIn = (some: typeof all): string[] => some.flatMap(({ lines }) => lines.map(([name]) => name))
  const unset = [...names, ...namesIn(envFiles.filter(({ path }) => hasEnvName(path)))].filter((name) => !isSet(name))
  // A variable that has left the files is rightly unset. A template counts only if the app has loaded nothing at all.
  const inFiles = namesIn(names.some(isSet) ? envFiles : all)
  const missing = names.filter((name) => !isSet(name) && inFiles.includes(name))
  const contents = Object.fromEntries(envFiles.map(({ path, content }) => [path, content]))
  void self.channel<never, EnvReport>(ENV_CHANNEL).send({ files, values, missing, unset, contents })
  if (missing.length === 0) return
  throw new Error(
    `thronged: this worker lacks ${missing[0]}, which the app did not load again before throng(); ` +
      'if the reload is abandoned, reload again, and the master passes it on',
  )
}

function takeWithheld(): Withheld {
  const json = process.env.THRONGED_WITHHELD
  delete process.env.THRONGED_WITHHELD
  return json ? (JSON.parse(json) as Withheld) : { names: [], assumedFile: undefined }
}

function isSet(name: string): boolean {
  return Object.hasOwn(process.env, name)
}
