// Limits the heap of a worker's main thread, and of nothing else that the worker starts.
import { setFlagsFromString } from 'node:v8'
import type { Fork } from '../../contract'
import { attempt } from '../../kit/attempt'

const MB = 2 ** 20
/** The heap may grow this far past the share, so that a worker which leaks is replaced before V8 ends it. */
const HEAP_OVER_SHARE = 1.25
/** Lists the flags that the master has added, so that the worker can tell them from the user's. */
const FLAGS_VARIABLE = 'THRONGED_HEAP_FLAGS'

/** Runs in the master. Returns false, and changes nothing, where the user has set a heap size. */
export function limitHeap(fork: Fork, share: number): boolean {
  const given = `${fork.execArgv.join(' ')} ${{ ...process.env, ...fork.env }.NODE_OPTIONS}`.replaceAll('_', '-')
  if (/--max-(old-space|heap)-size/.test(given)) return false
  const flags = [`--max-old-space-size=${Math.ceil((share * HEAP_OVER_SHARE) / MB)}`]
  // V8 sizes the young generation from the whole container too, and it is three times this.
  const semiSpace = Math.min(2 ** Math.floor(Math.log2(share / MB / 32)), 16)
  if (!given.includes('--max-semi-space-size')) flags.push(`--max-semi-space-size=${semiSpace}`)
  fork.execArgv.push(...flags)
  fork.env[FLAGS_VARIABLE] = flags.join(' ')
  return true
}

/**
 * Runs in a worker, whose main heap keeps the size that it was created with. Left in place, the flags would override
 * the `resourceLimits` of each thread, be refused in a thread's `execArgv`, and be inherited by `child_process.fork()`.
 */
export function withdrawHeapFlags(): void {
  const flags = process.env[FLAGS_VARIABLE]?.split(' ') ?? []
  delete process.env[FLAGS_VARIABLE]
  for (const flag of flags.filter((one) => process.execArgv.includes(one))) {
    process.execArgv.splice(process.execArgv.indexOf(flag), 1)
    // 0 is V8's "not set". Other runtimes may lack this function.
    attempt(() => setFlagsFromString(flag.replace(/\d+$/, '0')))
  }
}
