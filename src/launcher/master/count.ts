// Runs in the master: how many workers to fork.
import { cpuQuota, memoryLimit } from '../../kit/cgroup'
import { given, integer } from '../../kit/readers'

const MOST_WORKERS = 1024

export interface Machine {
  env: Record<string, string | undefined>
  cpus(): number
  /** The text of a file, or '' where there is none. */
  read(path: string): string
}

export function readCount(name: string, value: unknown): number | undefined {
  // throng forks 2 workers for `cpus / 2` on 3 CPUs, so a computed fraction rounds up.
  return integer(name, typeof value === 'number' && value > 0 ? Math.ceil(value) : value, 0, MOST_WORKERS)
}

export function defaultCount(machine: Machine): number {
  const { WEB_CONCURRENCY, WEB_CONCURRENCY_SET_BY, HEROKU_AVAILABLE_PARALLELISM } = machine.env
  const parallelism = (): number | undefined => readCount('HEROKU_AVAILABLE_PARALLELISM', HEROKU_AVAILABLE_PARALLELISM)
  // A buildpack computes its value from memory alone, which can far exceed the dyno's CPUs.
  const cap = given(WEB_CONCURRENCY_SET_BY) ? parallelism() : undefined
  if (cap !== undefined && Number(WEB_CONCURRENCY) > cap) return cap
  return readCount('WEB_CONCURRENCY', WEB_CONCURRENCY) ?? parallelism() ?? usableCpus(machine)
}

function usableCpus({ env, cpus, read }: Machine): number {
  let count = Math.min(cpus(), Math.ceil(cpuQuota(read)))
  const megabytesEach = integer('WEB_MEMORY (in MB)', env.WEB_MEMORY?.replace(/(?<=\d)\s*MB?\s*$/i, ''), 1)
  if (megabytesEach) count = Math.min(count, Math.floor(memoryLimit(read) / 2 ** 20 / megabytesEach))
  return readCount('the number of CPUs (set count or WEB_CONCURRENCY)', count) || 1
}
