import type { Worker } from 'node:worker_threads'

/** Runs `source` in a thread that keeps nothing alive, and has none of the app's preloads. */
export function startThread(source: string, workerData: unknown, onError: (error: unknown) => void): Worker {
  // Loaded on use: it costs each process about a millisecond and some memory, and few ever start a thread.
  const threads = require('node:worker_threads') as typeof import('node:worker_threads')
  const thread = new threads.Worker(source, { eval: true, workerData, execArgv: [], env: {} }).on('error', onError)
  thread.unref()
  return thread
}
