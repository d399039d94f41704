// How many processes this machine, container or dyno has room for.
import { cpuQuota, memoryLimit } from './cgroup'
import { given, integer } from './readers'

export interface Machine {
  env: Record<string, string | undefined>
  cpus(): number
  /** The text of a file, or '' where there is none. */
  read(path: string): string
}

/** One for each CPU that this process may use, as far as the memory goes. */
export function roomFor(machine: Machine): number {
  return Math.min(machine.cpus(), Math.ceil(cpuQuota(machine.read)), fitInMemory(machine))
}

/**
 * Whether Heroku set `WEB_CONCURRENCY`. Cedar's buildpack marks its value. Fir's does not, so there it is known by being
 * what Fir would compute.
 */
export function isFromBuildpack(machine: Machine): boolean {
  const { WEB_CONCURRENCY, WEB_CONCURRENCY_SET_BY, HEROKU_AVAILABLE_PARALLELISM } = machine.env
  if (given(WEB_CONCURRENCY_SET_BY)) return true
  return given(HEROKU_AVAILABLE_PARALLELISM) !== undefined && Number(WEB_CONCURRENCY) === fitInMemory(machine)
}

/** How many processes of `WEB_MEMORY` the memory limit has room for. */
function fitInMemory({ env, read }: Machine): number {
  const megabytesEach = integer('WEB_MEMORY (in MB)', env.WEB_MEMORY?.replace(/(?<=\d)\s*MB?\s*$/i, ''), 1)
  return megabytesEach ? Math.floor(memoryLimit(read) / 2 ** 20 / megabytesEach) : Infinity
}
