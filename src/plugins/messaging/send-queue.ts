// Sends messages in order, a few at a time. One that waits in Node's pipe costs kilobytes and two more copies of itself.
import { now } from '../../kit/clock'
import { type Deferred, deferred } from '../../kit/deferred'
import { type FromBroker, sizeOf, type ToBroker } from './protocol'

/** In bytes: 500 small messages, or one large one. */
const MOST_IN_PIPE = 256 * 1024

export class SendQueue<Message extends ToBroker | FromBroker> {
  /** When a message was last written, or the first of those now waiting was added. */
  movedAt = now()
  private waiting: (Message | undefined)[] = []
  private next = 0
  private inPipe = 0
  private bytesInPipe = 0
  private emptied: Deferred<void> | undefined

  /** `write` resolves when the message has gone, or never can. */
  constructor(private readonly write: (message: Message) => Promise<unknown>) {}

  get length(): number {
    return this.waiting.length - this.next + this.inPipe
  }

  add(message: Message): void {
    if (this.length === 0) this.movedAt = now()
    this.waiting.push(message)
    this.pump()
  }

  /** Removes and returns the messages after the first `most`, as far as `mayDrop` allows. */
  trim(most: number, mayDrop: (message: Message) => boolean): Message[] {
    const beyond = this.waiting.splice(this.next + Math.max(most - this.inPipe, 0)) as Message[]
    for (const message of beyond) if (!mayDrop(message)) this.waiting.push(message)
    return beyond.filter(mayDrop)
  }

  async whenEmpty(): Promise<void> {
    if (this.length === 0) return
    this.emptied ??= deferred()
    await this.emptied.promise
  }

  private pump(): void {
    for (; this.bytesInPipe < MOST_IN_PIPE && this.next < this.waiting.length; this.inPipe++) {
      const message = this.waiting[this.next] as Message
      this.waiting[this.next++] = undefined
      const size = sizeOf(message)
      this.bytesInPipe += size
      void this.write(message).then(() => this.written(size))
    }
    // Not shift(), which takes as long as a large array is.
    if (this.next < this.waiting.length / 2) return
    this.waiting = this.waiting.slice(this.next)
    this.next = 0
  }

  private written(size: number): void {
    this.bytesInPipe -= size
    this.inPipe--
    this.movedAt = now()
    this.pump()
    if (this.length > 0) return
    this.emptied?.resolve()
    this.emptied = undefined
  }
}
