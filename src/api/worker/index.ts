// Runs in a worker: the `self` that the app and its plugins see.
import type { Log, Self } from '../../contract'
import type { WorkerTraffic } from '../../launcher/attachment'
import type { Config } from '../../launcher/options'
import type { Stop } from '../../launcher/worker/stop'
import { PROTOCOL_VARIABLE, toMaster } from '../../protocol'
import { pluginChannels } from './channels'

export function createSelf(
  config: Config,
  { id, slot }: Pick<Self, 'id' | 'slot'>,
  traffic: WorkerTraffic,
  stop: Stop,
): Self {
  const { log, grace, signals, plugins } = config
  const { channel, leaving } = pluginChannels()
  warnThroughMaster(log)
  return {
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
    connections: () => traffic.connections() + leaving(),
    crash: (error) => stop.crash(error),
    channel,
  }
}

/** The master knows what other workers have said already. One that tells no protocol would drop the warning. */
function warnThroughMaster(log: Log): void {
  if (!process.env[PROTOCOL_VARIABLE]) return
  const { once } = log
  log.once = (text) => void toMaster.send(process, { type: 'warning', text }).then((written) => written || once(text))
}
