// Runs in a worker: bounds the links that one connection takes, however many requests it pipelines.
import type { ClientRequest, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'

/** Each takes a link of its own. */
const MOST_AT_ONCE = 16

/** Returns the request to the other worker, unless it could not be made. */
type Forward = () => ClientRequest | undefined

export class ForwardQueue {
  private readonly active = new Map<ServerResponse, ClientRequest | undefined>()
  private readonly waiting = new Map<ServerResponse, Forward>()

  constructor(socket: Socket) {
    // Node does not close a response that still waits for its turn on the connection.
    socket.once('close', () => {
      this.waiting.clear()
      for (const [response, onward] of this.active) if (!response.writableEnded) onward?.destroy()
    })
  }

  add(response: ServerResponse, forward: Forward): void {
    this.waiting.set(response, forward)
    response.once('finish', () => {
      this.active.delete(response)
      this.forwardNext()
    })
    this.forwardNext()
  }

  private forwardNext(): void {
    const [next] = this.waiting
    if (!next || this.active.size >= MOST_AT_ONCE) return
    const [response, forward] = next
    this.waiting.delete(response)
    this.active.set(response, forward())
  }
}
