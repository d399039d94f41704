// Runs in the master: when to refork.

export interface Respawn {
  delay: number
  maxDelay: number
  giveUpAfter: number
}

/** How long a worker must have been ready to count as having stayed up. */
export function stableAfter({ maxDelay }: Respawn): number {
  return Math.min(Math.max(maxDelay, 1000), 5000)
}

/**
 * The wait before a slot is reforked. `departures` counts its workers since one stayed up, and `failures` how many of
 * the latest failed in a row. Clean exits wait the first delay, so that they cannot spin a CPU, but no longer.
 */
export function reforkDelay({ delay, maxDelay }: Respawn, departures: number, failures: number): number {
  if (departures <= 1 || delay === 0) return 0
  return Math.min(delay * 2 ** Math.max(failures - 2, 0), maxDelay)
}
