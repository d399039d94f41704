export interface RecycleSettings {
  /** In bytes. `'auto'` is the share that the master sends. */
  memory: number | 'auto' | undefined
  requests: number | undefined
  age: number | undefined
}

/** Carries a `LimitReport` to the master, and `'ready'` to a worker that has become so. */
export const RECYCLE_CHANNEL = 'recycle'
/** Carries a worker's share of the container's memory, in bytes. */
export const SHARE_CHANNEL = 'recycle.share'

/** A worker is past a limit. `fresh` means that it has never been within it, so that a successor would be no better. */
export interface LimitReport {
  limit: 'memory' | 'requests' | 'age'
  reason: string
  fresh: boolean
}

export function megabytes(size: number): string {
  return size > 0 && size < 2 ** 20 ? `${size} bytes` : `${Math.round(size / 2 ** 20)} MB`
}
