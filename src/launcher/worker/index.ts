// Runs in a worker: its life cycle up to the stop.
import type { Worker } from 'node:cluster'
import type { Self } from '../../contract'
import { onFatalError } from '../../kit/exit'
import { reportOf } from '../../node/crash-reports'
import { loadMain } from '../../node/main-module'
import { interceptSignal } from '../../node/signals'
import { leaveDyingMaster } from '../../node/worker-record'
import { PROTOCOL, PROTOCOL_VARIABLE, protocolMismatch, toMaster, toWorker } from '../../protocol'
import type { WorkerTraffic } from '../attachment'
import type { Config } from '../options'
import { type StopTimes, stopTimes } from '../times'
import { Stop } from './stop'

export async function runWorker(
  config: Config,
  worker: Worker,
  attach: (config: Config, id: number, times: StopTimes) => WorkerTraffic,
  createSelf: (config: Config, place: Pick<Self, 'id' | 'slot'>, traffic: WorkerTraffic, stop: Stop) => Self,
): Promise<unknown> {
  const { grace, signals, plugins, worker: main } = config
  const slot = Number(process.env.WORKER_ID ?? 0)
  const times = stopTimes(grace, slot)
  const traffic = attach(config, worker.id, times)
  const stop = new Stop(config, worker, traffic, times)
  const self = createSelf(config, { id: worker.id, slot }, traffic, stop)

  for (const signal of signals) interceptSignal(signal, () => stop.begin('signal', signal))
  toWorker.on(process, 'stop', (message) => {
    if (message.cause === 'orphan') leaveDyingMaster()
    stop.begin(message.cause, message.signal, message.grace)
  })
  onFatalError((error) => void toMaster.send(process, { type: 'crash', ...reportOf(error) }))
  void toMaster.send(process, { type: 'hello', protocol: PROTOCOL })
  // Before the app can listen, so that this worker takes no connection.
  const mismatch = protocolMismatch(Number(process.env[PROTOCOL_VARIABLE] ?? 1), PROTOCOL)
  if (mismatch) throw new Error(`thronged: ${mismatch}`)

  for (const plugin of plugins) await plugin.worker?.(self)
  try {
    return await traffic.boot(() =>
      typeof main === 'string' ? loadMain(main) : main(worker.id, stop.disconnect, self),
    )
  } catch (error) {
    // A wait that `self.signal` cut short is no crash.
    if (stop.signal.aborted && Object(error).name === 'AbortError') return undefined
    throw error
  }
}
