import { builtin } from './builtin'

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
