// What master and worker say to each other about the life cycle.
import type { CrashReport } from '../node/crash-reports'
import { privateMessages } from '../node/messages'

/**
 * After an upgrade, a reload puts new workers under the old master. Each side passes over messages and fields that it
 * does not know, so adding one needs no new version: raise this only for a change that the other side would misread.
 */
export const PROTOCOL = 1
/** Tells a worker its master's version before it does anything. */
export const PROTOCOL_VARIABLE = 'THRONGED_PROTOCOL'

/** Why the two sides cannot work together, if so. A side that tells no version speaks the first. */
export function protocolMismatch(master = 1, worker = 1): string | undefined {
  if (master === worker) return undefined
  return `the worker's thronged speaks protocol ${worker} and the master's ${master}, so this version needs a restart`
}

type PluginMessage = { type: 'plugin'; name: string; body: unknown }

export type ToMaster =
  | PluginMessage
  | { type: 'hello'; protocol?: number }
  | { type: 'booted'; running?: boolean }
  | { type: 'ready' | 'leaving' }
  /** With `drains`, the worker answers its requests before it exits. */
  | ({ type: 'crash'; drains?: boolean } & CrashReport)
  | { type: 'warning'; text: string }

export type ToWorker =
  | PluginMessage
  | { type: 'stop'; cause: 'stop' | 'retire' | 'orphan'; signal: NodeJS.Signals; grace?: number }
  | { type: 'heard' }

export const toMaster = privateMessages<ToMaster>()
export const toWorker = privateMessages<ToWorker>()
