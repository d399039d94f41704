// Runs in the master: what it does for its workers when it dies without a stop.
import { advice } from '../../kit/advice'
import { now } from '../../kit/clock'
import { outlasts } from '../../kit/exit'
import { signalNumber } from '../../kit/readers'
import type { Config } from '../options'
import { killTime } from '../times'
import type { Supervisor } from './supervisor'

export function stopWorkersOnExit(supervisor: Supervisor, { grace, log, signals }: Config): void {
  // Loaded on use: it costs several milliseconds, which the master can spend while its workers boot.
  const { onExit } = require('signal-exit') as typeof import('signal-exit')
  onExit((_code, signal) => {
    if (signal) log.error(`${signal} ends the master, and the cluster with it; ${remedyFor(signal, signals)}`)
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

function remedyFor(signal: NodeJS.Signals, signals: NodeJS.Signals[]): string {
  const all = [...signals, signal]
  // Only a hang-up is safe to ignore. Whoever sends another signal may wait for the exit, as nodemon does after SIGUSR2.
  const orIgnore = signal === 'SIGHUP' ? ", or ignore it with process.on('SIGHUP', () => {}) in the entry file" : ''
  return advice(
    `add it to signals to stop in good order, as in signals: ['${all.join("', '")}']${orIgnore}`,
    `add --signals ${all.join(',')} to stop in good order`,
  )
}
