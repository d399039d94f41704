// The limits that a container sets for this process, under cgroup v1 or v2. Each is `Infinity` where there is none.
import { posix } from 'node:path'

/** Gives the text of a file, or '' where there is none. */
type Read = (path: string) => string

/** In CPUs. */
export function cpuQuota(read: Read): number {
  return Math.min(
    least(read, '', (folder) => {
      const [time, period] = read(`${folder}/cpu.max`).split(' ')
      return Number(time) / Number(period)
    }),
    least(
      read,
      'cpu',
      (folder) => Number(read(`${folder}/cpu.cfs_quota_us`)) / Number(read(`${folder}/cpu.cfs_period_us`)),
    ),
  )
}

/** In bytes. */
export function memoryLimit(read: Read): number {
  const limit = Math.min(
    least(read, '', (folder) => Number(read(`${folder}/memory.max`))),
    // Heroku's Cedar sets this one alone.
    least(read, '', (folder) => Number(read(`${folder}/memory.high`))),
    least(read, 'memory', (folder) => Number(read(`${folder}/memory.limit_in_bytes`))),
  )
  // cgroup v1 writes "no limit" as the largest number that it can.
  return limit > 2 ** 60 ? Infinity : limit
}

/** The least that `limit` finds in this process's cgroup or any above it. The controller '' names cgroup v2. */
function least(read: Read, controller: string, limit: (folder: string) => number): number {
  const groups = read('/proc/self/cgroup').split('\n')
  const own = groups.map((line) => line.split(':')).find((fields) => fields[1]?.split(',').includes(controller))
  const parts = (own?.slice(2).join(':') ?? '').split('/')
  const limits = parts.map((_, depth) => limit(posix.join('/sys/fs/cgroup', controller, ...parts.slice(0, depth + 1))))
  // "No limit" is written as max or -1, and a missing file reads as 0.
  return Math.min(...limits.filter((value) => value > 0))
}
