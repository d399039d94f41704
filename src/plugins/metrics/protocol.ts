/**
 * What an adaptor is given. Times are milliseconds, and `start` is since the epoch. A request's error needs guard. A
 * console call's arguments are as JSON can carry them, and are cut at 64 KB or 20 levels. A stack is cut at 8 KB.
 */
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

export interface MetricsSettings {
  adaptor: Adaptor | string | undefined
  poll: number
  console: boolean
  port: number | undefined
  host: string
  app: boolean
}

/** Numbered by the shape of `RecordBatch`: after an upgrade, a reload puts new workers under a master that cannot read them. */
export const METRICS_CHANNEL = 'metrics.2'

/** The fields of a request in a batch. `began` counts from the batch's `origin`; both times are microseconds. */
export type RequestFields = [began: number, elapsed: number, status: number, url: string]

export interface RecordBatch {
  /**
   * The records in order: a message is one item, and a request is its fields. Requests are most of the records, and
   * small whole numbers in one list cost far less to keep, write and read than an object each.
   */
  items: (MetricsMessage | RequestFields[number])[]
  /** How many records that is. */
  count: number
  /** In epoch milliseconds. */
  origin: number
  /** Roughly their size in bytes. */
  size: number
  /** How many records the worker dropped since its last batch. */
  dropped: number
  /** The longest delay of the worker's event loop since its last poll, in milliseconds. */
  loopDelay?: number | undefined
}

/** Walks a batch's records. */
export function* recordsOf({ items }: RecordBatch): Generator<MetricsMessage | RequestFields, void> {
  for (let at = 0; at < items.length; ) {
    const item = items[at++]
    yield typeof item === 'object' ? item : ([item, items[at++], items[at++], items[at++]] as RequestFields)
  }
}
