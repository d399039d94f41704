// What throngctl and a master say to each other: one request, and then replies, each a line of JSON.
import type { WorkerInfo } from '../../contract'

export const MOST_SECONDS = 300

export type Request =
  | { command: 'hello' | 'status' | 'reload' | 'stop' }
  | { command: 'scale'; count: number }
  | { command: 'profile'; slot: number; seconds: number }
  | { command: 'heap'; slot: number }

export type Reply =
  | { step: string }
  /** A part of a file, in base64. */
  | { part: string }
  | { result: unknown }
  | { error: string; detail?: string | undefined }

export interface Hello {
  pid: number
  entry: string
  /** Its working directory: by the path that it was started in, and as that resolved. */
  folders: string[]
}

/** What a worker measures. `cpu` and `eventLoop` are shares of one, and `memory` is resident bytes. */
export interface Figures {
  memory: number
  cpu: number
  eventLoop: number
  connections: number
}

/** Times are milliseconds, and `at` is since the epoch. What is not known is null. */
export interface WorkerStatus extends Omit<WorkerInfo, 'state'>, Nullable<Figures> {
  state: WorkerInfo['state'] | 'hung'
  uptime: number
  restarts: number
  release: string | null
  generation: number | null
}

type Nullable<T> = { [Key in keyof T]: T[Key] | null }

export interface Status {
  pid: number
  uptime: number
  count: number
  workers: WorkerStatus[]
  lastCrash: { at: number; id: number; slot: number; how: string } | null
  lastReload: { at: number; result: string; reason?: string } | null
}

/** What the master asks of a worker. `read` gives the next part of what `profile` or `heap` has made. */
export type Task = { task: 'figures' | 'heap' | 'read' | 'drop' } | { task: 'profile'; seconds: number }
export type ToWorker = Task & { ref: number }
export type FromWorker = { ref: number; value?: unknown; error?: string }
