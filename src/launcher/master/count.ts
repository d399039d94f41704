// Runs in the master: how many workers to fork.
import { cpuQuota, memoryLimit } from '../../kit/cgroup'
import { given, integer } from '../../kit/readers'

const MOST_WORKERS = 1024
/** Past both, WEB_CONCURRENCY is more likely meant as something else, such as a number of connections. */
const PLAUSIBLE = { always: 8, perCpu: 4 }

export interface Machine {
  env: Record<string, string | undefined>
  cpus(): number
  /** The text of a file, or '' where there is none. */
  read(path: string): string
  warn?(message: string): void
}

export function readCount(name: string, value: unknown): number | undefined {
  // throng forks 2 workers for `cpus / 2` on 3 CPUs, so a computed fraction rounds up.
  return integer(name, typeof value === 'number' && value > 0 ? Math.ceil(value) : value, 0, MOST_WORKERS)
}

export function defaultCount(machine: Machine): number {
  const { WEB_CONCURRENCY, HEROKU_AVAILABLE_PARALLELISM } = machine.env
  const cpus = (): number =>
    readCount('HEROKU_AVAILABLE_PARALLELISM', HEROKU_AVAILABLE_PARALLELISM) ?? usableCpus(machine)
  if (given(WEB_CONCURRENCY) === undefined) return cpus()
  // A buildpack computes its value from memory alone, which can far exceed the dyno's CPUs.
  if (isFromBuildpack(machine) && Number(WEB_CONCURRENCY) > cpus()) return cpus()
  const count = readCount('WEB_CONCURRENCY', WEB_CONCURRENCY) as number
  if (count === 0) machine.warn?.('WEB_CONCURRENCY is 0, so no worker starts; unset it, or set it to 1 or more')
  if (count > PLAUSIBLE.always && count > PLAUSIBLE.perCpu * machine.cpus()) {
    machine.warn?.(`WEB_CONCURRENCY is ${count}, far more workers than the ${machine.cpus()} CPUs can run; lower it`)
  }
  return count
}

/** Cedar's buildpack marks its value. Fir's does not, so there it is known by being what Fir would compute. */
function isFromBuildpack(machine: Machine): boolean {
  const { WEB_CONCURRENCY, WEB_CONCURRENCY_SET_BY, HEROKU_AVAILABLE_PARALLELISM } = machine.env
  if (given(WEB_CONCURRENCY_SET_BY)) return true
  return given(HEROKU_AVAILABLE_PARALLELISM) !== undefined && Number(WEB_CONCURRENCY) === fitInMemory(machine)
}

function usableCpus(machine: Machine): number {
  const count = Math.min(machine.cpus(), Math.ceil(cpuQuota(machine.read)), fitInMemory(machine))
  return readCount('the number of CPUs (set count or WEB_CONCURRENCY)', count) || 1
}

/** How many workers of `WEB_MEMORY` the memory limit has room for. */
function fitInMemory({ env, read }: Machine): number {
  const megabytesEach = integer('WEB_MEMORY (in MB)', env.WEB_MEMORY?.replace(/(?<=\d)\s*MB?\s*$/i, ''), 1)
  return megabytesEach ? Math.floor(memoryLimit(read) / 2 ** 20 / megabytesEach) : Infinity
}
