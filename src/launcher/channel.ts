// What master and worker say to each other about the life cycle.
import { privateMessages } from '../node/messages'

type PluginMessage = { type: 'plugin'; name: string; body: unknown }

export type ToMaster =
  PluginMessage | { type: 'hello' | 'booted' | 'ready' | 'leaving' } | { type: 'crash'; reason: string }

export type ToWorker =
  PluginMessage | { type: 'stop'; cause: 'stop' | 'retire' | 'orphan'; signal: NodeJS.Signals } | { type: 'heard' }

export const toMaster = privateMessages<ToMaster>()
export const toWorker = privateMessages<ToWorker>()
