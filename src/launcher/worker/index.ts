// Runs in a worker: its life cycle up to the stop.
import type { Worker } from 'node:cluster'
import type { Log } from '../../contract'
import { after } from '../../kit/clock'
import { onExit } from '../../kit/exit'
import { ownSlot } from '../../kit/slot'
import { reportOf } from '../../node/crash-reports'
import { isAbortedBy, loadMain, RAISED_BY_NODE } from '../../node/main-module'
import { interceptSignal } from '../../node/signals'
import { leaveDyingMaster } from '../../node/worker-record'
import { PROTOCOL, PROTOCOL_VARIABLE, protocolMismatch, toMaster, toWorker } from '../../protocol'
import type { WorkerTraffic } from '../attachment'
import type { Config } from '../options'
import { comparePlugins } from '../plugin-list'
import { type StopTimes, stopTimes } from '../times'
import { createSelf } from './self'
import { WorkerStop } from './stop'

/** A worker function that has run this long is taken to be the worker's main loop. */
const BOOT_TIME = 1000

export async function runWorker(
  config: Config,
  worker: Worker,
  attachTraffic: (config: Config, times: StopTimes) => WorkerTraffic,
): Promise<unknown> {
  const { grace, signals, plugins, worker: main } = config
  const slot = ownSlot() || 0
  const times = stopTimes(grace, slot)
  warnThroughMaster(config.log)
  const traffic = attachTraffic(config, times)
  const stop = new WorkerStop(config, worker, traffic, times)
  const self = createSelf(config, worker.id, slot, traffic, stop)

  for (const signal of signals) interceptSignal(signal, () => stop.begin('signal', signal))
  toWorker.on(process, 'stop', ({ cause, signal, grace }) => {
    if (cause === 'orphan') leaveDyingMaster()
    stop.begin(cause, signal, grace)
  })
  onExit((uncaught) => {
    if (uncaught) void toMaster.send(process, { type: 'crash', ...reportOf(uncaught.error) })
  })
  void toMaster.send(process, { type: 'hello', protocol: PROTOCOL })
  // Before the app can listen, so that this worker takes no connection.
  const mismatch = protocolMismatch(Number(process.env[PROTOCOL_VARIABLE] ?? 1), PROTOCOL)
  if (mismatch) throw new Error(`thronged: ${mismatch}`)
  comparePlugins(config)

  for (const plugin of plugins) await plugin.worker?.(self)

  const reportBoot = (running: boolean): void =>
    traffic.afterListens(() => void toMaster.send(process, { type: 'booted', running }))
  const cancel = after(BOOT_TIME, () => reportBoot(true))
  try {
    const result = await (typeof main === 'string'
      ? loadMain(main, stop.signal)
      : main(worker.id, stop.disconnect, self))
    reportBoot(false)
    return result
  } catch (error) {
    if (isAbortedBy(stop.signal, error)) return undefined
    const isRaisedByNode = Object(error).code === RAISED_BY_NODE
    // A turn later, so that an error which ends the process is reported as a crash alone.
    const report = reportOf(isRaisedByNode ? Object(error).cause : error)
    setImmediate(() => void toMaster.send(process, { type: 'threw', ...report }))
    if (isRaisedByNode) return undefined
    throw error
  } finally {
    cancel()
  }
}

/** The master knows what other workers have said already. A master too old to tell its protocol would drop the warning. */
function warnThroughMaster(log: Log): void {
  if (!process.env[PROTOCOL_VARIABLE]) return
  const { once } = log
  log.once = (text) => void toMaster.send(process, { type: 'warning', text }).then((written) => written || once(text))
}
