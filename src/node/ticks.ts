// Runs in a worker: keeps an idle spell from slowing every later request down.
// Undocumented: in a tick, `executionAsyncResource()` is `nextTick`'s record. Elsewhere this merely keeps an object.
import { executionAsyncResource } from 'node:async_hooks'

/** Long before V8 first tidies an idle heap, and off the path of the start. */
const DELAY = 1000
const kept: object[] = []

/**
 * Holds one of `process.nextTick`'s records for good. With none alive, V8 forgets their shape when it tidies the heap,
 * and from then on builds each one the slow way. A worker's messages to the master are enough ticks to expose it to that.
 */
export function keepTicksFast(): void {
  const keep = (): void => {
    kept.push(executionAsyncResource())
  }
  setTimeout(() => process.nextTick(keep), DELAY).unref()
}
