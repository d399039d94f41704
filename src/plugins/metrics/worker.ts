// Runs in a worker: records what happens, and sends it to the master in batches.
import { subscribe } from 'node:diagnostics_channel'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import type { Self } from '../../contract'
import { textOf } from '../../log'
import { every } from '../common/every'
import { onAnswered, REQUEST_ERRORS, type RequestError } from '../common/requests'
import { plainCopy } from './plain'
import type { Batch, Settings } from './protocol'

const BATCH_DELAY = 100
/** Small enough for the pipe to take at once, so that the last batch of a crashing worker arrives. */
const BATCH_SIZE = 32 * 1024
/** What may wait for a master that is not reading. */
const MOST_UNSENT = 16 * 2 ** 20
const LOOP_RESOLUTION = 20

export function record(self: Self, { adaptor, poll, console: redirects, port }: Settings): void {
  const outbox = new Outbox(self)

  onAnswered(self, (began, status, url) => {
    const elapsed = performance.now() - began
    const microseconds = Math.round(elapsed * 1000)
    if (adaptor) outbox.add([Math.round(Date.now() - elapsed), microseconds, status, url], 32 + url.length)
    else outbox.add([0, microseconds, status, ''], 16)
  })

  const loop = port === undefined ? undefined : monitorEventLoopDelay({ resolution: LOOP_RESOLUTION })
  loop?.enable()
  const sample = (): void => {
    outbox.add({ type: 'metrics', subtype: 'memory', data: process.memoryUsage() }, 200)
    outbox.flush(loop && Math.max(loop.max / 1e6 - LOOP_RESOLUTION, 0))
    loop?.reset()
  }
  sample()
  every(poll, sample)

  const describe = (error: unknown): { err: string; stack: string | undefined } => ({
    err: textOf(error).slice(0, 8192),
    stack: error instanceof Error ? error.stack?.slice(0, 8192) : undefined,
  })
  let guarded: RequestError | undefined
  subscribe(REQUEST_ERRORS, (message) => {
    guarded = message as RequestError
    const data = { ...describe(guarded.error), start: guarded.start, elapsed: Date.now() - guarded.start }
    outbox.add({ type: 'error', subtype: 'request', data }, 2048)
  })
  process.on('uncaughtExceptionMonitor', (error) => {
    // guard's monitor runs first, and has just published an error that belongs to a request.
    if (guarded?.error !== error) outbox.add({ type: 'error', subtype: 'application', data: describe(error) }, 2048)
    guarded = undefined
  })

  if (!redirects) return
  const subtypes = { log: 'log', info: 'log', debug: 'log', warn: 'warn', error: 'error' } as const
  for (const method of Object.keys(subtypes) as (keyof typeof subtypes)[]) {
    const print = console[method]
    console[method] = (...args: unknown[]): void => {
      // With no master to take it, the terminal is better than nowhere.
      if (!process.connected) return print(...args)
      const { copy, size } = plainCopy(args)
      outbox.add({ type: 'console', subtype: subtypes[method], data: copy }, 50 + size)
    }
  }
}

class Outbox {
  private batch: Batch = { records: [], size: 0, dropped: 0 }
  private unsent = 0
  private timer: NodeJS.Timeout | undefined
  /** Once the worker may be gone at any moment, nothing is held back. */
  private ending = false
  private readonly send: (batch: Batch) => Promise<boolean>

  constructor(self: Self) {
    this.send = self.channel<never, Batch>('metrics').send
    const end = (): void => {
      this.ending = true
      this.flush()
    }
    self.signal.addEventListener('abort', end)
    process.on('exit', end)
  }

  add(record: Batch['records'][number], size: number): void {
    if (this.unsent > MOST_UNSENT) this.batch.dropped++
    else {
      this.batch.records.push(record)
      this.batch.size += size
    }
    if (this.batch.size >= BATCH_SIZE || this.ending) this.flush()
    else this.timer ??= setTimeout(() => this.flush(), BATCH_DELAY).unref()
  }

  flush(loopDelay?: number): void {
    const { batch } = this
    clearTimeout(this.timer)
    this.timer = undefined
    if (batch.records.length === 0 && batch.dropped === 0) return
    this.batch = { records: [], size: 0, dropped: 0 }
    this.unsent += batch.size
    void this.send({ ...batch, loopDelay }).then(() => {
      this.unsent -= batch.size
    })
  }
}
