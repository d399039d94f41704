// Runs in a worker: records what happens.
import { subscribe } from 'node:diagnostics_channel'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import type { Self } from '../../contract'
import { every, within } from '../../kit/clock'
import { textOf } from '../../kit/log'
import { memoryUsage } from '../../kit/memory'
import { onAnswered, REQUEST_ERRORS, type RequestError } from '../../kit/requests'
import { appReporter } from './app'
import { Batcher } from './batcher'
import { plainCopy } from './plain'
import type { MetricsSettings } from './protocol'

const LOOP_RESOLUTION = 20
/** A metric's `collect` may be waiting for a database that the app has just closed. */
const LAST_REPORT = 500

export function recordMetrics(self: Self, { adaptor, poll, console: redirects, port, app }: MetricsSettings): void {
  const batcher = new Batcher(self)

  onAnswered(self, (began, status, url) => batcher.addRequest(began, status, adaptor ? url : ''))

  const loop = port === undefined ? undefined : monitorEventLoopDelay({ resolution: LOOP_RESOLUTION })
  loop?.enable()
  const sample = (): void => {
    const data = memoryUsage()
    if (data) batcher.add({ type: 'metrics', subtype: 'memory', data }, 200)
    batcher.flush(loop && Math.max(loop.max / 1e6 - LOOP_RESOLUTION, 0))
    loop?.reset()
  }
  sample()
  every(poll, sample)
  if (app) {
    const report = appReporter(self)
    every(poll, report)
    self.onServer(() => setImmediate(report))
    // Twice, since the first may join one that read its figures earlier.
    self.onStop(() => within(LAST_REPORT, report().then(report)))
  }

  const describe = (error: unknown): { err: string; stack: string | undefined } => ({
    err: textOf(error).slice(0, 8192),
    stack: error instanceof Error ? error.stack?.slice(0, 8192) : undefined,
  })
  let lastRequestError: RequestError | undefined
  subscribe(REQUEST_ERRORS, (message) => {
    lastRequestError = message as RequestError
    const data = {
      ...describe(lastRequestError.error),
      start: lastRequestError.start,
      elapsed: Date.now() - lastRequestError.start,
    }
    batcher.add({ type: 'error', subtype: 'request', data }, 2048)
  })
  process.on('uncaughtExceptionMonitor', (error) => {
    // guard's monitor runs first, and has just published an error that belongs to a request.
    if (lastRequestError?.error !== error)
      batcher.add({ type: 'error', subtype: 'application', data: describe(error) }, 2048)
    lastRequestError = undefined
  })

  if (!redirects) return
  const subtypes = { log: 'log', info: 'log', debug: 'log', warn: 'warn', error: 'error' } as const
  for (const method of Object.keys(subtypes) as (keyof typeof subtypes)[]) {
    const print = console[method]
    console[method] = (...args: unknown[]): void => {
      // With no master to take it, the terminal is better than nowhere.
      if (!process.connected) return print(...args)
      const { copy, size } = plainCopy(args)
      batcher.add({ type: 'console', subtype: subtypes[method], data: copy }, 50 + size)
    }
  }
}
