// Runs in the master: finds Node's own uses of a reload signal.
import type { Cluster } from '../../contract'
import { advice } from '../../kit/advice'

/** Warns at a fork, when the workers' flags are known too. */
export function warnOfSignalClash(cluster: Cluster, signals: readonly string[]): void {
  cluster.beforeFork(({ execArgv }) => {
    const flags = [process.env.NODE_OPTIONS, ...process.execArgv, ...execArgv].join(' ').replaceAll('_', '-')
    const clashes = Object.entries(diagnosticSignals(flags)).filter(([, signal]) => signal && signals.includes(signal))
    if (clashes.length === 0) return
    const uses = clashes.map(([flag, signal]) => `${flag} uses ${signal}`).join(' and ')
    const free = [...signals, ...cluster.signals].includes('SIGHUP') ? 'SIGALRM' : 'SIGHUP'
    const change = advice(`set reload({ signals: ['${free}'] })`, `add --reload-signal ${free}`)
    cluster.log.once(
      `${uses}, which also starts a reload and which workers ignore; give Node another signal, or ${change}`,
    )
  })
}

/** The signal on which each flag has Node write a file. Of a repeated flag, the last counts. */
function diagnosticSignals(flags: string): Record<string, string | undefined> {
  const signalOf = (flag: string): string | undefined =>
    [...flags.matchAll(new RegExp(`${flag}[= ]"?(\\w+)`, 'g'))].at(-1)?.[1]
  return {
    '--heapsnapshot-signal': signalOf('--heapsnapshot-signal'),
    '--report-on-signal': signalOf('--report-signal') ?? (flags.includes('--report-on-signal') ? 'SIGUSR2' : undefined),
  }
}
