import type { Self } from '../../contract'

export interface HeartbeatSettings {
  interval: number
  timeout: number
  bootTimeout: number
  stack: boolean
  actives: (((self: Self) => unknown) | string)[]
}

export interface Beat {
  /** Whether it has listened, or its event loop has turned since it got ready. */
  pastBoot: boolean
  /** Whether a debugger could be attached. */
  inspected: boolean
}

/** Names the descriptor of a pipe from the master to the worker's thread: IPC is dead while the worker hangs. */
export const PIPE_VARIABLE = 'THRONGED_HEARTBEAT_FD'

/** The thread's answer, one line of JSON, to any byte from the master. */
export type StackAnswer = { frames: string[] } | { debugging: true }

export interface ThreadData {
  fd: number
  /** Counts the worker's beats. */
  beats: Int32Array
  /** Once the master has died, the worker is killed if that count stands still for this long. */
  checkInterval: number
  /** Whether the worker's own stacks follow source maps, as under `--enable-source-maps`. */
  sourceMaps: boolean
}
