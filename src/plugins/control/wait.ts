// Runs in the master: what `throngctl wait` waits for.
import type { Cluster } from '../../contract'
import { every } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import type { Caller } from './caller'

/** `isServing()` has no event: for a worker that never listens, it turns true with time alone. */
const POLL_INTERVAL = 20

/**
 * Follows the cluster from now on. The function that it returns resolves once every slot has been ready and a worker is
 * known to serve, which is also when health's `/ready` passes. Until then, each crash is sent to the caller as a step.
 */
export function trackStart(cluster: Cluster): (caller: Caller) => Promise<void> {
  const waiting = new Set<Caller>()
  let hasStarted = false
  let isStopping = false
  let lastCrash: string | undefined
  cluster.on('started', () => {
    hasStarted = true
  })
  cluster.on('stopping', () => {
    isStopping = true
  })
  cluster.on('exit', ({ id }, _code, _signal, cause, how) => {
    if (cause !== 'crash' && cause !== 'kill') return
    lastCrash = `worker ${id} ${how}`
    for (const caller of waiting) caller.step(lastCrash)
  })

  return (caller) => {
    const outcome = deferred()
    const check = (): void => {
      if (isStopping)
        outcome.reject(new Error(`the cluster stopped before it served${lastCrash ? `: ${lastCrash}` : ''}`))
      else if (hasStarted && cluster.isServing()) outcome.resolve()
    }
    const stopPolling = every(POLL_INTERVAL, check)
    // A master that gives up may exit before the next poll.
    cluster.on('stopping', check)
    waiting.add(caller)
    if (lastCrash) caller.step(lastCrash)
    void caller.closed.then(() => outcome.resolve())
    check()
    return outcome.promise.finally(() => {
      stopPolling()
      cluster.off('stopping', check)
      waiting.delete(caller)
    })
  }
}
