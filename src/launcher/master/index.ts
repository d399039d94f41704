// Runs in the master: its life cycle.
import nodeCluster from 'node:cluster'
import type { MasterTraffic } from '../attachment'
import type { Config } from '../options'
import { createCluster } from './cluster'
import { readMasterOptions } from './options'
import { stopWorkersOnExit } from './orphans'
import { MasterStop } from './stop'
import { Supervisor } from './supervisor'

// For their tests, which thus run the code that is shipped.
export { defaultCount } from './count'
export { Pool } from './pool'
export { reforkDelay } from './respawn'

export async function runMaster(common: Config, attachTraffic: (config: Config) => MasterTraffic): Promise<void> {
  const config = readMasterOptions(common)
  const supervisor = new Supervisor(config, attachTraffic(config), (trouble) => stop.noWorkersLeft(trouble))
  const stop = new MasterStop(config, supervisor)
  const cluster = createCluster(supervisor, stop)
  const isRunning = (): boolean => stop.phase === 'running' || stop.phase === 'delayed'

  async function prepare(): Promise<void> {
    const { args, execArgv } = config
    Object.assign(nodeCluster.settings, args && { args }, execArgv && { execArgv })
    for (const plugin of config.plugins) if (isRunning()) await plugin.master?.(cluster)
    if (isRunning()) await config.master?.(cluster)
  }

  for (const signal of config.signals) process.on(signal, () => stop.onSignal(signal))
  try {
    stop.preparing = prepare()
    await stop.preparing
  } catch (error) {
    process.exitCode = 1
    await stop.begin('stopping')
    throw error
  }
  if (!isRunning()) return
  supervisor.pool.start(config.lifetime)
  // After the forks, so that signal-exit loads while the workers boot.
  stopWorkersOnExit(supervisor, config)
  supervisor.checkSlots()
  // A cluster without workers is over when its master has nothing left to do.
  process.once('beforeExit', () => stop.noWorkersLeft())
}
