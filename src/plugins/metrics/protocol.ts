/** What an adaptor is given. Times are milliseconds, and `start` is since the epoch. */
export type MetricsMessage =
  | { type: 'metrics'; subtype: 'memory'; data: NodeJS.MemoryUsage }
  | { type: 'metrics'; subtype: 'request'; data: { start: number; elapsed: number; status: number; url: string } }
  | { type: 'error'; subtype: 'application'; data: { err: string; stack: string | undefined } }
  | {
      type: 'error'
      subtype: 'request'
      data: { err: string; start: number; elapsed: number; stack: string | undefined }
    }
  | { type: 'console'; subtype: 'log' | 'warn' | 'error'; data: unknown[] }

/** Takes each message of each worker, in the master. It may be async. */
export type Adaptor = (pid: number, message: MetricsMessage) => unknown

export interface Settings {
  adaptor: Adaptor | string | undefined
  poll: number
  console: boolean
  port: number | undefined
  host: string
}

/** Requests are most of the records, so they travel as bare whole numbers. */
export type RequestRecord = [start: number, microseconds: number, status: number, url: string]

export interface Batch {
  records: (MetricsMessage | RequestRecord)[]
  /** Roughly their size in bytes. */
  size: number
  /** How many records the worker dropped since its last batch. */
  dropped: number
  /** The longest delay of the worker's event loop since its last poll, in milliseconds. */
  loopDelay?: number | undefined
}
