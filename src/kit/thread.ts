import type { Worker } from 'node:worker_threads'
import { builtin } from './builtin'

/** Runs `source` in a thread that keeps nothing alive, and has none of the app's preloads. */
export function startThread(source: string, workerData: unknown, onError: (error: unknown) => void): Worker {
  const threads = builtin('worker_threads')
  const thread = new threads.Worker(source, { eval: true, workerData, execArgv: [], env: {} }).on('error', onError)
  thread.unref()
  return thread
}
