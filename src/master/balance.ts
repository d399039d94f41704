// Runs in the master: which workers hold more than their share of kept-alive connections.

/** How many connections each worker should shed, given how many each holds. */
export function excess(counts: readonly number[]): number[] {
  const mean = counts.reduce((sum, count) => sum + count, 0) / counts.length
  const share = Math.ceil(mean)
  // The slack keeps a nearly even cluster from trading connections for ever.
  const tolerated = Math.max(share + 1, mean * 1.1)
  return counts.map((count) => (count > tolerated ? count - share : 0))
}
