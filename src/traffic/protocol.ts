// What the two halves of traffic say to each other.
import type { SocketQuery } from '../node/bind'
import { privateMessages } from '../node/messages'

/** Set for each worker, to how it gets its sockets. */
export const SOCKETS_VARIABLE = 'THRONGED_SOCKETS'

export type Report =
  | { type: 'listening' | 'connections'; count: number }
  | { type: 'inUse'; reason: string }
  | { type: 'bind'; key: string; query: SocketQuery; tickets: unknown }
  | { type: 'release'; key: string }

export type Order = { type: 'shed'; count: number } | { type: 'bound'; key: string; errno: number; tickets: unknown }

export const reports = privateMessages<Report>()
export const orders = privateMessages<Order>()
