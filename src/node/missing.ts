// Says that one of the undocumented parts of Node that this folder relies on is not there.
import type { Log } from '../contract'
import { PROCESS_LOG } from '../kit/log'
import { isNodeItself } from './runtime'

const reported = new Set<string>()

/** Warns once for the whole cluster. Bun and Deno are known to lack these parts, so there it is only an info line. */
export function warnOfMissing(part: string, consequence: string): void {
  if (reported.has(part)) return
  reported.add(part)
  const log = Reflect.get(globalThis, PROCESS_LOG) as Log | undefined
  if (!isNodeItself()) log?.info(`this runtime lacks ${part}, so ${consequence}`)
  else log?.once(`Node ${process.versions.node} lacks ${part}, so ${consequence}; look for a newer thronged`)
}
