// Runs in the master: how many workers to fork.
import { isFromBuildpack, type Machine, roomFor } from '../../kit/machine'
import { given, integer } from '../../kit/readers'

const MOST_WORKERS = 1024
/** Past both, WEB_CONCURRENCY is more likely meant as something else, such as a number of connections. */
const PLAUSIBLE = { always: 8, perCpu: 4 }

export function readCount(name: string, value: unknown): number | undefined {
  // throng forks 2 workers for `cpus / 2` on 3 CPUs, so a computed fraction rounds up.
  return integer(name, typeof value === 'number' && value > 0 ? Math.ceil(value) : value, 0, MOST_WORKERS)
}

export function defaultCount(machine: Machine, warn: (message: string) => void): number {
  const { WEB_CONCURRENCY, HEROKU_AVAILABLE_PARALLELISM } = machine.env
  const cpus = (): number =>
    readCount('HEROKU_AVAILABLE_PARALLELISM', HEROKU_AVAILABLE_PARALLELISM) ??
    (readCount('the number of CPUs (set count or WEB_CONCURRENCY)', roomFor(machine)) || 1)
  if (given(WEB_CONCURRENCY) === undefined) return cpus()
  // A buildpack computes its value from memory alone, which can far exceed the dyno's CPUs.
  if (isFromBuildpack(machine) && Number(WEB_CONCURRENCY) > cpus()) return cpus()
  const count = readCount('WEB_CONCURRENCY', WEB_CONCURRENCY) as number
  if (count === 0) warn('WEB_CONCURRENCY is 0, so no worker starts; unset it, or set it to 1 or more')
  if (count > PLAUSIBLE.always && count > PLAUSIBLE.perCpu * machine.cpus()) {
    warn(`WEB_CONCURRENCY is ${count}, far more workers than the ${machine.cpus()} CPUs can run; lower it`)
  }
  return count
}
