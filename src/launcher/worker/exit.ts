// Runs in a worker: its last steps, once its servers have drained and its hooks have run.
import type { Worker } from 'node:cluster'
import { after, afterPoll, now, within } from '../../kit/clock'
import { flushOutput } from '../../kit/exit'
import { closeSocketsAndExit, disconnectFromMaster } from '../../node/worker-record'
import type { StopTimes } from '../times'

/** Work that `beforeExit` listeners have started is done when Node has listed none of it for this long. It never lists zlib's. */
const QUIET = 50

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
  if (app !== 'disconnected') await finishWrites(timeForLastWork())
  return exit()
}

/** Resolves to whether the process has run out of work within `limit`, so that Node has emitted `beforeExit`. */
function runsOutOfWork(limit: number): Promise<boolean> {
  return new Promise((resolve) => {
    const ranOut = (): void => {
      cancel()
      resolve(true)
    }
    const cancel = after(limit, () => {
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
  for (let busyAt = now(); now() < Math.min(busyAt + QUIET, deadline); ) {
    await afterPoll(5)
    const active = activeResources()
    if (active.some((kind) => countOf(kind, active) > countOf(kind, before))) busyAt = now()
  }
}

/** Waits, for `limit` at most, until no file or socket is being written. Loggers write without being awaited. */
async function finishWrites(limit: number): Promise<void> {
  const deadline = now() + limit
  const isWriting = (): boolean => activeResources().some((kind) => /Req|(Write|Connect|Shutdown)Wrap/.test(kind))
  // A stream may pause for a turn or two between one write and the next.
  for (let quietTurns = 0; quietTurns < 3 && now() < deadline; quietTurns = isWriting() ? 0 : quietTurns + 1) {
    await (isWriting() ? afterPoll(1) : new Promise(setImmediate))
  }
}

function activeResources(): string[] {
  return process.getActiveResourcesInfo?.() ?? []
}
