// Runs in a worker: its last steps, once its servers have drained and its hooks have run.
import type { Worker } from 'node:cluster'
import { after, afterPoll, now, within } from '../../kit/clock'
import { flushOutput } from '../../kit/exit'
import { closeSocketsAndExit, disconnectFromMaster } from '../../node/worker-record'
import type { StopTimes } from '../times'

/** Work that `beforeExit` listeners have started is done when Node has listed none of it for 50 ms. It never lists zlib's. */
const AFTER_WORK = { checks: 10, pause: () => afterPoll(5) }
/** A stream may pause for a turn or two between one write and the next. */
const AFTER_WRITES = { checks: 3, pause: () => (isWriting() ? afterPoll(1) : new Promise(setImmediate)) }

/** `deadline` is when grace ends. `app` says whether the app has called `disconnect()`, has crashed, or neither. */
export async function exitWorker(
  worker: Worker,
  app: 'disconnected' | 'crashed' | 'running',
  deadline: number,
  times: StopTimes,
): Promise<void> {
  const exit = (): Promise<void> => flushOutput().then(() => closeSocketsAndExit(worker))
  const timeForLastWork = (): number => Math.min(times.step, (deadline - now()) / 2)
  const timeForBeforeExit = (): number => Math.min(times.beforeExit, deadline - times.step - now())

  // The master's answer proves that it has every message, and has taken back any connection on its way here.
  if (process.connected) await within(times.step, disconnectFromMaster(worker))
  // As under the throng package, work that was started just before disconnect() gets to finish.
  if (app === 'disconnected' && (await runsOutOfWork(timeForLastWork()))) return void after(timeForBeforeExit(), exit)
  if (app !== 'crashed') await emitBeforeExit(timeForBeforeExit())
  // Loggers write to files and sockets without being awaited.
  if (app !== 'disconnected') await untilQuiet(isWriting, AFTER_WRITES, now() + timeForLastWork())
  return exit()
}

/** Resolves to whether the process has run out of work within `limit`, so that Node has emitted `beforeExit`. */
function runsOutOfWork(limit: number): Promise<boolean> {
  return new Promise((resolve) => {
    const ranOut = (): void => resolve(true)
    after(limit, () => {
      process.off('beforeExit', ranOut)
      resolve(false)
    })
    process.once('beforeExit', ranOut)
  })
}

/**
 * Tracers send their last data on `beforeExit`, which `process.exit()` skips. The app's other timers may never end, so
 * this waits only until no more resources of any kind are active than before the event.
 */
async function emitBeforeExit(limit: number): Promise<void> {
  if (process.listenerCount('beforeExit') === 0) return
  const deadline = now() + limit
  // From an immediate, like each later count, so that the waiting itself counts the same each time.
  await afterPoll(1)
  const before = activeResources()
  process.emit('beforeExit', Number(process.exitCode ?? 0))
  const countOf = (kind: string, resources: string[]): number => resources.filter((one) => one === kind).length
  const isBusy = (): boolean => activeResources().some((kind, _, all) => countOf(kind, all) > countOf(kind, before))
  await untilQuiet(isBusy, AFTER_WORK, deadline)
}

/** Waits until `isBusy` has been false at so many `checks` in a row, or until `deadline`. */
async function untilQuiet(
  isBusy: () => boolean,
  { checks, pause }: typeof AFTER_WRITES,
  deadline: number,
): Promise<void> {
  for (let quiet = 0; quiet < checks && now() < deadline; quiet = isBusy() ? 0 : quiet + 1) await pause()
}

function isWriting(): boolean {
  return activeResources().some((kind) => /Req|(Write|Connect|Shutdown)Wrap/.test(kind))
}

function activeResources(): string[] {
  return process.getActiveResourcesInfo?.() ?? []
}
