// Runs in the master: what it does for its workers when it dies without a stop.
import { now } from '../../kit/clock'
import { signalExit } from '../../kit/exit'
import { readText } from '../../kit/files'
import { signalNumber } from '../../kit/readers'
import type { Supervisor } from './supervisor'

export function takeWorkersAlong(supervisor: Supervisor, grace: number): void {
  signalExit().onExit((_code, signal) => {
    const deadline = now() + grace
    void supervisor.stop('orphan')
    // The event loop is over, so this wait blocks. It lets requests in flight finish even under PID 1, whose exit
    // would end every process at once.
    const pause = new Int32Array(new SharedArrayBuffer(4))
    for (const child of supervisor.children) {
      while (isRunning(child.pid) && now() < deadline) Atomics.wait(pause, 0, 0, 10)
      if (isRunning(child.pid)) child.kill('the master has died')
    }
    // signal-exit raises the signal again, which PID 1 survives.
    if (signal && process.pid === 1) process.exit(128 + signalNumber(signal))
  })
}

/** Nothing reaps a child now, so a dead one shows as a zombie. Without /proc, workers are left to end by themselves. */
function isRunning(pid: number): boolean {
  return /^State:\s+[^Z\s]/m.test(readText(`/proc/${pid}/status`))
}
