import cluster, { type Worker } from 'node:cluster'
import type * as contract from './contract'
import { getSelf } from './launcher/get-self'
import { readOptions } from './launcher/options'
import { announcePlugins } from './launcher/plugin-list'
import { runWorker } from './launcher/worker'
import { attachToWorker } from './traffic/worker'

let launched = false

/**
 * Runs a worker function in a supervised cluster.
 * Resolves in the master once the workers are forked, and in a worker to the function's result.
 */
function throng<Result = void>(workerOrOptions: contract.WorkerFunction | contract.Options): Promise<Result>
/** Runs `worker` in a supervised cluster of `count` workers. */
function throng<Result = void>(count: number | string | undefined, worker: contract.WorkerFunction): Promise<Result>
/** Runs `worker` in a supervised cluster, as throng 4 was called. */
function throng<Result = void>(options: contract.Settings, worker: contract.WorkerFunction): Promise<Result>
async function throng(...args: unknown[]): Promise<unknown> {
  const config = readOptions(args)
  if (launched)
    throw new Error(
      'thronged: throng() was called twice; a process can run one cluster only, so a worker file must not call it',
    )
  launched = true
  if (cluster.isWorker) return runWorker(config, cluster.worker as Worker, attachToWorker)
  // Required here, since the master's side would cost every worker time and memory.
  const { runMaster } = require('./launcher/master/index.js') as typeof import('./launcher/master')
  const { attachToMaster } = require('./traffic/master/index.js') as typeof import('./traffic/master')
  announcePlugins(config)
  return runMaster(config, attachToMaster)
}

declare namespace throng {
  export { getSelf, throng }
  export type Options = contract.Options
  export type Duration = contract.Duration
  export type WorkerFunction = contract.WorkerFunction
  export type MasterFunction = contract.MasterFunction
  export type Cluster = contract.Cluster
  export type ClusterEvents = contract.ClusterEvents
  export type Self = contract.Self
  export type WorkerInfo = contract.WorkerInfo
  export type SlotInfo = contract.SlotInfo
  export type ExitCause = contract.ExitCause
  export type StopCause = contract.StopCause
  export type Plugin = contract.Plugin
  export type Fork = contract.Fork
  export type Logger = contract.Logger
  export type MasterChannel<Incoming, Outgoing> = contract.MasterChannel<Incoming, Outgoing>
  export type WorkerChannel<Incoming, Outgoing> = contract.WorkerChannel<Incoming, Outgoing>
  /** As in `@types/throng`. */
  export type WorkerCount = number | string
  /** As in `@types/throng`: a `WorkerFunction` that does not take `self`. */
  export type WorkerCallback = (id: number, disconnect: () => void) => void
  /** As in `@types/throng`: a `MasterFunction` that does not take `cluster`. */
  export type MasterCallback = () => void
  /** As in `@types/throng` up to 5.0.2, where it is the type of `master` too. The second signature lets it be that here. */
  export type ProcessCallback = ((id: number) => unknown) & ((...args: never[]) => unknown)
}

// Node finds the names that an ES module may import by reading this file's text for assignments to `module.exports`.
// `export =` is compiled to the file's last line, so until then `module.exports` has to be set by hand.
module.exports = throng
module.exports.throng = throng
module.exports.getSelf = getSelf

export = throng
