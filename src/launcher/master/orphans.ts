// Runs in the master: what it does for its workers when it dies without a stop.
import { now } from '../../kit/clock'
import { outlasts, signalExit } from '../../kit/exit'
import { signalNumber } from '../../kit/readers'
import type { Config } from '../options'
import { killTime } from '../times'
import type { Supervisor } from './supervisor'

export function stopWorkersOnExit(supervisor: Supervisor, { grace, log }: Config): void {
  signalExit().onExit((_code, signal) => {
    if (signal) {
      log.error(
        `${signal} ends the master, and the cluster with it; add it to signals to stop in good order, ` +
          `or ignore it with process.on('${signal}', () => {})`,
      )
    }
    const deadline = now() + killTime(grace)
    void supervisor.stop('orphan')
    // That stop's message is never written if it waits behind a socket, or the pipe is full. A closed channel stops a worker
    // too, but some runtimes give no way to close it, so both are done.
    for (const child of supervisor.children) child.closeChannel()
    // The event loop is over, so this wait blocks. It needs /proc. It lets requests in flight finish even under PID 1,
    // whose exit would end every process at once.
    for (const child of supervisor.children) if (outlasts(child.pid, deadline)) child.kill('the master has died')
    // signal-exit raises the signal again, which PID 1 survives.
    if (signal && process.pid === 1) process.exit(128 + signalNumber(signal))
  })
}
