import { builtin } from './builtin'
import { LONGEST_TIMER } from './clock'

/**
 * Runs `source` in a thread that keeps nothing alive, and has none of the app's preloads. Where there are no threads, as
 * under `--permission`, `onError` hears why.
 */
export function startThread(source: string, workerData: unknown, onError: (error: unknown) => void): void {
  try {
    const { Worker } = builtin('worker_threads')
    new Worker(source, { eval: true, workerData, execArgv: [], env: {} }).on('error', onError).unref()
  } catch (error) {
    onError(error)
  }
}

/** From a thread, since a timer would never fire in a process that spins. */
export function killSelfAfter(time: number): void {
  if (time > LONGEST_TIMER) return
  startThread(`setTimeout(() => process.kill(process.pid, 'SIGKILL'), ${time})`, null, () => {})
}
