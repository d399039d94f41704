// Runs in a worker: sees to it that no request is cut in silence.
import { advice, disconnectCall } from '../../kit/advice'
import { every } from '../../kit/clock'
import { onExit } from '../../kit/exit'
import { toMaster } from '../../protocol'
import type { WorkerTraffic } from '../attachment'
import type { Config } from '../options'

/** How often a stopping worker looks whether its number of open requests has changed. */
const REPORT_INTERVAL = 25

export type CutBy = 'error' | 'grace' | 'handler' | 'exit'

/** For each thing that can end a worker early, what would have saved its requests. */
function remedyFor(cutBy: CutBy, config: Config): string {
  if (cutBy === 'grace') return `a longer ${advice('grace', '--grace')} gives requests more time`
  if (cutBy === 'handler' && config.handlers !== 'last')
    return `a signal handler did not wait, and ${advice("handlers: 'last'", '--handlers last')} runs it after the requests`
  if (cutBy !== 'error') return `${disconnectCall(config)}, in place of process.exit(), answers requests first`
  if (config.plugins.some(({ name }) => name === 'guard'))
    return `guard lets them finish unless the app has an uncaughtException listener${advice(', or drain is false', '')}`
  const guard = advice("guard(), from 'thronged/guard',", 'guard, which --no-guard turns off,')
  return `${guard} lets them finish after an uncaught error that the app does not handle`
}

/** `cutBy` says why the worker is exiting, if not of an uncaught error. */
export function warnOfCutRequests(id: number, traffic: WorkerTraffic, config: Config, cutBy: () => CutBy): void {
  onExit((uncaught) => {
    const open = traffic.openRequests()
    if (open)
      config.log.warn(`worker ${id} exited with ${open} open; ${remedyFor(uncaught ? 'error' : cutBy(), config)}`)
  })
}

/**
 * A worker that is killed at the end of grace cannot say what was open, so from now on it keeps its master informed. Returns
 * a function that reports at once.
 */
export function reportOpenRequests(traffic: WorkerTraffic): () => void {
  let reported = ''
  const report = (): void => {
    const open = traffic.openRequests()
    if (open !== reported) void toMaster.send(process, { type: 'requests', open })
    reported = open
  }
  report()
  every(REPORT_INTERVAL, report)
  return report
}
