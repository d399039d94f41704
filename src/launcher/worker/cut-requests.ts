// Runs in a worker: sees to it that no request is cut in silence.
import type { Log } from '../../contract'
import { every } from '../../kit/clock'
import { onExit } from '../../kit/exit'
import { toMaster } from '../../protocol'
import type { WorkerTraffic } from '../attachment'

/** How often a stopping worker looks whether its number of open requests has changed. */
const REPORT_INTERVAL = 25

/** For each thing that can end a worker early, the setting that would have saved its requests. */
const REMEDIES = {
  error: "guard(), from 'thronged/guard', lets them finish after an uncaught error that the app does not handle",
  grace: 'a longer grace gives requests more time',
  handler: "a signal handler did not wait, and handlers: 'last' runs it after the requests",
  exit: 'disconnect(), in place of process.exit(), answers requests first',
}

export type CutBy = keyof typeof REMEDIES

/** `cutBy` says why the worker is exiting, if not of an uncaught error. */
export function warnOfCutRequests(id: number, traffic: WorkerTraffic, log: Log, cutBy: () => CutBy): void {
  onExit((uncaught) => {
    const open = traffic.openRequests()
    if (open) log.warn(`worker ${id} exited with ${open} open; ${REMEDIES[uncaught ? 'error' : cutBy()]}`)
  })
}

/** A worker that is killed at the end of grace cannot say what it held, so from now on it keeps its master informed. */
export function reportOpenRequests(traffic: WorkerTraffic): void {
  let reported = ''
  const report = (): void => {
    const open = traffic.openRequests()
    if (open !== reported) void toMaster.send(process, { type: 'requests', open })
    reported = open
  }
  report()
  every(REPORT_INTERVAL, report)
}
