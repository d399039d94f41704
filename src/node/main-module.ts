// Runs a user's file as the main module, the way that Node does when it is started on that file.
// Undocumented: `Module._load` and `Module.runMain`, and that only the import of a main module has no `parentURL`.
import { channel } from 'node:diagnostics_channel'
import { builtin } from '../kit/builtin'
import { defaultExport, importFile, isCommonJs } from '../kit/modules'
import { realPathOf } from '../kit/origin'
import { warnOfMissing } from './missing'
import { isNodeItself } from './runtime'

/** A global, since the core and the helpers each have their own copy of this file. */
const FIRST_MAIN = Symbol.for('thronged.firstMain')
/** The `code` with which `loadMain` rejects where Node itself raises the cause, as an uncaught error. */
export const RAISED_BY_NODE = 'THRONGED_RAISED_BY_NODE'

/** The file that Node was started with, also once `loadMain` has put another in its place. */
export function firstMain(): string | undefined {
  return Reflect.get(globalThis, FIRST_MAIN) ?? process.argv[1]
}

/**
 * Runs a file so that `require.main === module` or `import.meta.main` holds in it. Resolves to its default export, once
 * its top-level `await` has finished. Where the runtime has no `Module._load`, the file is loaded like any other.
 */
export async function loadMain(path: string, stopping: AbortSignal): Promise<unknown> {
  Reflect.defineProperty(globalThis, FIRST_MAIN, { value: firstMain() })
  process.argv[1] = path
  // `path` still has symlinks under --preserve-symlinks, a flag that does not apply to the main module.
  const keepsLinks = /--preserve[-_]symlinks[-_]main/.test(`${process.execArgv} ${process.env.NODE_OPTIONS}`)
  const file = (!keepsLinks && realPathOf(path)) || path
  const internals = builtin('module') as unknown as Record<'_load' | 'runMain', (...args: unknown[]) => void>
  if (!internals._load) warnOfMissing('Module._load', "require.main is not the worker's module")
  const nodeRunsIt = isNodeItself() && internals._load !== undefined
  const entryModule = process.mainModule
  const commonJsMain = (): NodeJS.Module | undefined =>
    process.mainModule === entryModule ? undefined : process.mainModule

  const importStarts = channel('tracing:module.import:start')
  /** Whether Node has begun an import that it traces. Node 20 traces none. */
  let isTraced = false
  const onImport = (): void => {
    isTraced = true
  }
  importStarts.subscribe(onImport)
  try {
    if (isCommonJs(file)) internals._load?.(file, null, true)
    else if (nodeRunsIt) {
      process.mainModule = undefined
      internals.runMain(file)
    }
  } catch (error) {
    crashDespiteRejectionListener(error)
    throw error
  } finally {
    importStarts.unsubscribe(onImport)
  }
  if (commonJsMain()) return defaultExport(commonJsMain()?.exports)

  // Node imports the file in the background. A listener for just this one error keeps it from ending the process.
  const surviveAbort = (error: unknown): void => {
    if (isAbortedBy(stopping, error)) process.once('uncaughtException', () => {})
  }
  process.prependListener('uncaughtExceptionMonitor', surviveAbort)
  try {
    // Under a loader, a second import could overtake Node's own, and `import.meta.main` would then be false.
    const namespace = await (isTraced ? endOfMainImport() : importFile(file))
    return defaultExport(commonJsMain()?.exports ?? namespace)
  } catch (cause) {
    throw nodeRunsIt ? Object.assign(new Error(`${path} failed`, { cause }), { code: RAISED_BY_NODE }) : cause
  } finally {
    setImmediate(() => process.off('uncaughtExceptionMonitor', surviveAbort))
  }
}

/** Whether `error` is that of a wait which the worker's stop has cut short. That is no crash. */
export function isAbortedBy(stopping: AbortSignal, error: unknown): boolean {
  return stopping.aborted && Object(error).name === 'AbortError'
}

/** Under `node` the error would end the process, which the app's listener for rejections must not prevent here. */
function crashDespiteRejectionListener(error: unknown): void {
  if (process.listenerCount('unhandledRejection') === 0) return
  process.prependListener('unhandledRejection', (reason) => {
    if (reason === error) throw error
  })
}

function endOfMainImport(): Promise<unknown> {
  const ends = channel('tracing:module.import:asyncEnd')
  return new Promise((resolve, reject) => {
    ends.subscribe(function onEnd(message) {
      const trace = message as { parentURL?: string; result?: unknown; error?: unknown }
      if (trace.parentURL !== undefined) return
      ends.unsubscribe(onEnd)
      if ('error' in trace) reject(trace.error)
      else resolve(trace.result)
    })
  })
}
