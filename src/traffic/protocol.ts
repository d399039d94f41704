// What the two halves of traffic say to each other.
import type { SendHandle } from 'node:child_process'
import { after } from '../kit/clock'
import type { SocketQuery } from '../node/bind'
import { type Peer, privateMessages } from '../node/messages'

/** Set for each worker, to how it gets its sockets. */
export const SOCKETS_VARIABLE = 'THRONGED_SOCKETS'

/** Names a socket. The index tells a worker's second `listen(0)` from its first. */
export function keyOf({ address, port, addressType, fd }: SocketQuery, index: number): string {
  return [address, port, addressType, fd, index].join(':')
}

export type Report =
  /** How many servers listen, and how many connections are kept alive or cannot be shed. */
  | { type: 'listening' | 'connections' | 'lasting'; count: number }
  | { type: 'inUse'; reason: string }
  | { type: 'bind'; key: string; query: SocketQuery; tickets: unknown; ownTickets?: boolean }
  | { type: 'release'; key: string }

export type Order =
  /** How many kept-alive connections to end, or how many new ones to offer to other workers. */
  | { type: 'shed' | 'offer'; count: number }
  /**
   * Comes with the socket. `askNode` means that Node's own distribution has the address. From one that is
   * `held`, the worker accepts nothing until it is told to `open`.
   */
  | { type: 'bound'; key: string; errno: number; tickets: unknown; askNode?: boolean; held?: boolean }
  | { type: 'open' }
  /** Comes with a socket that replaces the worker's, or with an earlier one whose queue it is to empty. */
  | { type: 'rebound' | 'leftover'; key: string }
  | { type: 'tickets'; key: string; tickets: unknown }

/** A worker asks its master for another with room and then passes it a connection, which the master relays. */
export type Question =
  | { ask: 'findRoom'; key: string; full: boolean }
  | { ask: 'pass'; key: string; to: number }
  | { ask: 'hasRoom' | 'adopt'; key: string }
  /** Whether the master has closed an unused socket whose key contains this one. */
  | { ask: 'free'; key: string }
/** A worker's id, or yes or no. */
type Answer = number | boolean

export const reports = privateMessages<Report>()
export const orders = privateMessages<Order>()
const talk = privateMessages<
  { type: 'question'; ref: number; question: Question } | { type: 'answer'; ref: number; answer: Answer }
>()

/** Resolves to false if the peer goes, or does not answer within `timeout`. */
export type Ask = (question: Question, options?: { handle?: SendHandle; timeout?: number }) => Promise<Answer>

/** Answers a peer's questions, and returns the way to ask it some. */
export function converse(
  peer: Peer,
  reply: (question: Question, handle?: SendHandle) => Answer | Promise<Answer>,
): Ask {
  const open = new Map<number, (answer: Answer) => void>()
  let lastRef = 0
  talk.receive(peer, (message, handle) => {
    if (message.type === 'answer') open.get(message.ref)?.(message.answer)
    if (message.type !== 'question') return
    const replying = Promise.resolve(reply(message.question, handle))
    void replying.then((answer) => talk.send(peer, { type: 'answer', ref: message.ref, answer }))
  })
  const giveUp = (): void => {
    for (const settle of open.values()) settle(false)
  }
  peer.once('disconnect', giveUp).once('exit', giveUp)
  return (question, { handle, timeout = Infinity } = {}) =>
    new Promise((resolve) => {
      const ref = ++lastRef
      const settle = (answer: Answer): void => {
        cancel()
        open.delete(ref)
        resolve(answer)
      }
      const cancel = after(timeout, () => settle(false))
      open.set(ref, settle)
      void talk.send(peer, { type: 'question', ref, question }, handle).then((written) => written || settle(false))
    })
}

/** A worker reports changes of its connections together, this long after the first. */
export const REPORT_DELAY = 100
