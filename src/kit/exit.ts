// The last steps of a process.
import type { Log } from '../contract'
import { now } from './clock'
import { readText } from './files'
import { stackOf } from './log'

/** Awaits each hook, last registered first. One that fails does not keep the others from running. */
export async function runHooks(hooks: (() => unknown)[], log: Log): Promise<void> {
  for (let hook = hooks.pop(); hook; hook = hooks.pop()) {
    try {
      await hook()
    } catch (error) {
      log.error('an onStop hook failed', stackOf(error))
    }
  }
}

/** Waits for output that a full pipe has not taken yet, which `process.exit()` would drop. */
export async function flushOutput(): Promise<void> {
  for (const stream of [process.stdout, process.stderr]) {
    if (stream.writableLength > 0) await new Promise((resolve) => stream.write('', resolve))
  }
}

/** Calls `listener` as the process exits, with the uncaught error that it dies of, if it does. */
export function onExit(listener: (uncaught: { error: unknown } | undefined) => void): void {
  let uncaught: { error: unknown } | undefined
  process.on('exit', () => listener(uncaught))
  process.on('uncaughtExceptionMonitor', (error) => {
    uncaught = { error }
    // Still running then, so something has handled it.
    setImmediate(() => {
      uncaught = undefined
    })
  })
}

/** Blocks until a child has exited, or `deadline`. Returns whether it still runs, which cannot be seen without /proc. */
export function outlasts(pid: number, deadline: number): boolean {
  // Nothing reaps a child meanwhile, so a dead one shows as a zombie.
  const isRunning = (): boolean => /^State:\s+[^Z\s]/m.test(readText(`/proc/${pid}/status`))
  const pause = new Int32Array(new SharedArrayBuffer(4))
  while (isRunning() && now() < deadline) Atomics.wait(pause, 0, 0, 10)
  return isRunning()
}
