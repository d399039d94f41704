// Runs in a worker: the `self` that the app and its plugins see.
import type { Self } from '../../contract'
import { toMaster } from '../../protocol'
import type { WorkerTraffic } from '../attachment'
import { SELF } from '../get-self'
import type { Config } from '../options'
import { pluginChannels } from './channels'
import type { WorkerStop } from './stop'

export function createSelf(config: Config, id: number, slot: number, traffic: WorkerTraffic, stop: WorkerStop): Self {
  const { log, grace, signals, plugins } = config
  const { channel, unsentSockets } = pluginChannels()
  const self: Self = {
    id,
    slot,
    log,
    grace,
    signals,
    plugins,
    signal: stop.signal,
    ready: () => void toMaster.send(process, { type: 'ready' }),
    onStop: (hook) => void stop.hooks.push(hook),
    onServer: traffic.onServer,
    keepConnections: traffic.keepConnections,
    connections: () => traffic.connections() + unsentSockets(),
    requests: traffic.requests,
    crash: (error) => stop.crash(error),
    channel,
  }
  Reflect.defineProperty(globalThis, SELF, { value: self })
  return self
}
