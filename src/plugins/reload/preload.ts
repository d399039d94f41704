// Node loads this in a worker before the entry file, to see what happens before the app has called throng().
// It imports nothing of the package, whose version may not be the worker's.
import fs from 'node:fs'

/** Limits for `sendErrors`. The master reads its pipe only during a reload, so no more is written than a pipe holds. */
const MOST = { errors: 4, characters: 4000 }
/** An app that reads more files than this before it calls throng() is taken to have read its env files by then. */
const MOST_FILES = 1000

const { THRONGED_ERRORS_FD, THRONGED_LIST_READS, THRONGED_NODE_OPTIONS } = process.env
// None of these is meant for the app's own children and threads.
delete process.env.THRONGED_ERRORS_FD
delete process.env.THRONGED_LIST_READS
delete process.env.THRONGED_NODE_OPTIONS
if (THRONGED_NODE_OPTIONS) process.env.NODE_OPTIONS = THRONGED_NODE_OPTIONS
process.execArgv = process.execArgv.filter((flag) => flag !== `--require=${__filename}`)
if (THRONGED_ERRORS_FD) sendErrors(Number(THRONGED_ERRORS_FD))
if (THRONGED_LIST_READS) listReads()

/** Tells the master even of an error in the entry file itself. */
function sendErrors(fd: number): void {
  let written = 0
  process.on('uncaughtExceptionMonitor', (error) => {
    try {
      if (++written <= MOST.errors) fs.writeSync(fd, `\0${String(error?.stack ?? error).slice(0, MOST.characters)}`)
    } catch {}
  })
}

/** Lists the files, other than code, that the app reads. env/report.ts takes the list, which puts the functions back. */
function listReads(): void {
  const paths = new Set<string | URL>()
  let listing = true
  const note = (path: unknown): void => {
    if (!listing || paths.size >= MOST_FILES || !(typeof path === 'string' || path instanceof URL)) return
    if (!/\.([cm]?[jt]sx?|json|map|node|wasm)$|[/\\]node_modules[/\\]/.test(String(path))) paths.add(path)
  }
  const wrap = (owner: object, name: string, defaultPath?: string): (() => void) => {
    const original = Reflect.get(owner, name)
    const wrapper = new Proxy(original, {
      apply(target, self, args): unknown {
        note(args[0] ?? defaultPath)
        return Reflect.apply(target, self, args)
      },
    })
    Reflect.set(owner, name, wrapper)
    return () => void (Reflect.get(owner, name) === wrapper && Reflect.set(owner, name, original))
  }
  const restorers = [
    wrap(fs, 'readFileSync'),
    wrap(fs, 'readFile'),
    wrap(fs.promises, 'readFile'),
    wrap(process, 'loadEnvFile', '.env'),
  ]
  const take = (): (string | URL)[] => {
    listing = false
    for (const restore of restorers) restore()
    return [...paths]
  }
  Reflect.defineProperty(globalThis, Symbol.for('thronged.takeReads'), { value: take })
}
