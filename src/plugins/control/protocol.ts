// What throngctl and a master say to each other: one request, and then replies, each a line of JSON.
import type { WorkerInfo } from '../../contract'

export const MAX_PROFILE_SECONDS = 300
export const MAX_EVENTS = 20

export type Request =
  | { command: 'hello' | 'status' | 'stop' | 'wait' }
  /** `from` is the absolute folder that throngctl was run in. */
  | { command: 'reload'; from?: string | undefined }
  | { command: 'scale'; count: number }
  | { command: 'profile'; slot: number; seconds: number }
  | { command: 'heap' | 'stack'; slot: number }

export type ControlReply =
  | { step: string }
  /** A part of a file, in base64. */
  | { part: string }
  | { result: unknown }
  | { error: string; detail?: string | undefined }

/** The optional fields are missing from a master of revision 1, and `files` from one of revision 2 too. */
export interface Hello {
  pid: number
  entry: string
  /** The master's working directory, twice: with the symlinks that it was started through, and with them resolved. */
  folders: string[]
  /** The folders of the code that workers have been forked from, latest first. */
  releases?: string[]
  stopping?: boolean
  /** The symlinks nearby that led to its working directory when it started, for a master that was given no PWD. */
  links?: string[]
  /** The app's entry file and its `worker` file, where it has them. */
  files?: string[]
  /** Of this protocol. Revision 2 has added `wait` and the `from` of `reload`, and 3 `stack`, `slots` and `events`. */
  revision?: 2 | 3
}

/** What a worker measures. `cpu` and `eventLoop` are shares of one, and `memory` is resident bytes. */
export interface Figures {
  memory: number | null
  cpu: number
  eventLoop: number
  connections: number
  requests: number
}

/**
 * Times are milliseconds, and `at` is since the epoch. What is not known is null. `restarts` leaves out reloads.
 * `generation` is 1 at the start, and grows with each reload.
 */
export interface WorkerStatus extends Omit<WorkerInfo, 'state'>, Nullable<Figures> {
  state: WorkerInfo['state'] | 'hung'
  uptime: number
  restarts: number
  release: string | null
  generation: number | null
}

type Nullable<T> = { [Key in keyof T]: T[Key] | null }

/** An empty slot is `waiting` if its `nextTry` is planned. `worker` and `successor` are ids. */
export interface SlotStatus {
  slot: number
  state: WorkerStatus['state'] | 'waiting' | 'empty'
  worker: number | null
  successor: number | null
  nextTry: number | null
  restarts: number
}

/** `slot` is null for a reload, which is of every slot. */
export type StatusEvent = { at: number; slot: number | null; reason: string }

/** A master before revision 3 has no `slots` or `events`. */
export interface Status {
  pid: number
  uptime: number
  count: number
  workers: WorkerStatus[]
  slots: SlotStatus[] | null
  /** Oldest first. */
  events: StatusEvent[] | null
  lastCrash: { at: number; id: number; slot: number; how: string } | null
  lastReload: { at: number; result: string; reason?: string } | null
}

/** What the master asks of a worker. `read` gives the next part of what `profile` or `heap` has made. */
export type Task = { task: 'figures' | 'heap' | 'read' | 'drop' } | { task: 'profile'; seconds: number }
export type TaskRequest = Task & { ref: number }
export type TaskResult = { ref: number; value?: unknown; error?: string }
