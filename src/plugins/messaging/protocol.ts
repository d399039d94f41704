/** A slot, or the master. */
export type Address = number | 'master'

/** The largest serialized value, in bytes. */
export const MOST_BYTES = 16 * 2 ** 20
/** What may wait for one receiver. */
export const MOST_WAITING = { messages: 10_000, bytes: 64 * 2 ** 20 }

/** What a waiting message costs beyond its text, so that small ones are bounded too. */
const MESSAGE_COST = 512

/** What a message counts against a limit. Its value counts as serialized, not as the longer base64 that carries it. */
export function sizeOf(message: ToBroker | FromBroker): number {
  const value = 'value' in message ? Buffer.byteLength(message.value, 'base64') : 0
  return MESSAGE_COST + value + ('topic' in message ? message.topic.length : 0)
}

/** `value` is V8's serialization, in base64. A `ref` makes a message a request. */
export interface BusMessage {
  /** Masters of earlier versions know it by this word. */
  kind: 'letter'
  to: Address | 'all'
  topic: string
  value: string
  ref?: number
  /** Null, which is how JSON carries `Infinity`, for none. */
  timeout?: number | null
}

export interface Reply {
  kind: 'reply'
  ref: number
  value: string
  failed: boolean
}

export type ToBroker = BusMessage | Reply | { kind: 'wantPeers' }
export type FromBroker = (BusMessage & { from: Address }) | Reply | { kind: 'peer'; peer: Address }
