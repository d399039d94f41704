// Loads pages, also while an editor is in the middle of saving them.
import { statSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { loadModule, nodeRequire } from '../../kit/modules'

/** A file or folder that changed this recently may be halfway through a save. */
const SAVE_TIME = 50
const MOST_WAITS = 10

function isBeingSaved(file: string): boolean {
  try {
    const { mtimeMs, size } = statSync(file)
    // A save starts by emptying the file.
    return Math.abs(Date.now() - mtimeMs) < (size === 0 ? MOST_WAITS * SAVE_TIME : SAVE_TIME)
  } catch {
    return false
  }
}

/** Repeats `attempt`, a few times at most, for as long as it names a file that is being saved. */
export async function untilSaved(attempt: () => Promise<string[]> | string[]): Promise<void> {
  for (let waits = 0; (await attempt()).some(isBeingSaved) && waits < MOST_WAITS; waits++) await sleep(SAVE_TIME)
}

/** Resolves to what a page exports, once neither it nor a module that it requires is half written. */
export async function loadPage(file: string): Promise<unknown> {
  const { cache } = nodeRequire()
  let page: unknown
  let loaded: string[] = []
  const load = async (): Promise<string[]> => {
    for (const module of loaded) delete cache[module]
    const before = new Set(Object.keys(cache))
    const loading = loadModule(file)
    loaded = Object.keys(cache).filter((module) => !before.has(module))
    page = await loading
    return loaded
  }
  // An ES module cannot be loaded a second time, so the page itself is waited for first.
  await untilSaved(() => [file])
  // Node does not say which module was missing or cut short, so a failure gets one more try.
  await untilSaved(load).catch(() => sleep(SAVE_TIME).then(() => untilSaved(load)))
  return page
}
