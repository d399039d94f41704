// Runs in the master: how many workers to fork.
import { join } from 'node:path'
import { given, integer } from '../values'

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
  const groups = read('/proc/self/cgroup').split('\n')
  /** The least that `limit` finds in this process's cgroup or any above it. '' names cgroup v2. */
  const least = (controller: string, limit: (folder: string) => number): number => {
    const own = groups.map((line) => line.split(':')).find((fields) => fields[1]?.split(',').includes(controller))
    const parts = (own?.slice(2).join(':') ?? '').split('/')
    const limits = parts.map((_, depth) => limit(join('/sys/fs/cgroup', controller, ...parts.slice(0, depth + 1))))
    // "No limit" is written as max or -1, and a missing file reads as 0.
    return Math.min(...limits.filter((value) => value > 0))
  }
  const quota = Math.min(
    least('', (folder) => {
      const [time, period] = read(`${folder}/cpu.max`).split(' ')
      return Number(time) / Number(period)
    }),
    least('cpu', (folder) => Number(read(`${folder}/cpu.cfs_quota_us`)) / Number(read(`${folder}/cpu.cfs_period_us`))),
  )
  let count = Math.min(cpus(), Math.ceil(quota))
  const megabytesEach = integer('WEB_MEMORY (in MB)', env.WEB_MEMORY?.replace(/(?<=\d)\s*MB?\s*$/i, ''), 1)
  if (megabytesEach) {
    const bytes = Math.min(
      least('', (folder) => Number(read(`${folder}/memory.max`))),
      least('memory', (folder) => Number(read(`${folder}/memory.limit_in_bytes`))),
    )
    count = Math.min(count, Math.floor(bytes / 2 ** 20 / megabytesEach))
  }
  return readCount('the number of CPUs (set count or WEB_CONCURRENCY)', count) || 1
}
