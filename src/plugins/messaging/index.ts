import nodeCluster from 'node:cluster'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { deserialize } from 'node:v8'
import type { Duration, Log, Plugin } from '../../contract'
import { optionsOf } from '../../kit/known-options'
import { stackOf, textOf } from '../../kit/log'
import { Questions } from '../../kit/questions'
import { given, integer, invalid, positiveDuration } from '../../kit/readers'
import { ownSlot } from '../../kit/slot'
import { expectSockets, socketFrom, unpause } from '../../node/connection-handles'
import { whatCannotPass } from '../../node/runtime'
import { Broker } from './broker'
import { encode } from './frames'
import { type Address, type BusMessage, type FromBroker, MOST_WAITING, sizeOf, type ToBroker } from './protocol'
import { SendQueue } from './send-queue'

export { type FramedStream, frameStream } from './frames'
export type { Address } from './protocol'

/**
 * A plugin that is also the bus, on both sides. Values travel as `structuredClone` would copy them, and arrive in
 * order.
 *
 * A call throws past 16 MB for a value, 1000 characters for a topic, or 64 MB on their way from one worker. 64 MB may
 * wait for a slot, or 10,000 messages if it has no worker that reads them. Past that a request rejects, and a message
 * is dropped with a warning. Sizes are those of the serialized value, and a waiting message counts 512 bytes more.
 */
export interface Bus extends Plugin {
  /** This process's address: its slot, or `'master'`. */
  readonly id: Address
  readonly isMaster: boolean
  /** Handles a topic. The first handler's result is the reply to a request. Returns what removes the handler. */
  on<Value = unknown>(topic: string, handler: (value: Value, from: Address) => unknown): () => void
  /**
   * Sends to one process. A slot that has no ready worker gets it when one is. While two workers share a slot in a
   * reload, the older gets it.
   */
  send(to: Address, topic: string, value?: unknown): void
  /** Sends to every other process, workers that are starting or draining included. */
  broadcast(topic: string, value?: unknown): void
  /** Sends, and resolves to the reply. Rejects if the handler throws, its process dies, or `timeout` (10 s) ends. */
  request<Reply = unknown>(
    to: Address,
    topic: string,
    value?: unknown,
    options?: { timeout?: Duration },
  ): Promise<Reply>
  /** Calls `listener` with a direct stream to each other process that has called this too, now or later. It closes when that process exits. */
  onPeer(listener: (stream: Duplex, peer: Address) => void): void
}

/** In characters of base64. */
const SHORT_ERROR = 8192

type Handler = (value: unknown, from: Address) => unknown

/** Broadcast, request and reply, and direct streams between the processes of one cluster. */
export function messaging(): Bus {
  const isMaster = nodeCluster.isPrimary
  const handlers = new Map<string, Handler[]>()
  const requests = new Questions<{ failed: boolean; value: unknown }>()
  const peerListeners: Parameters<Bus['onPeer']>[0][] = []
  const streams = new Map<Socket, Address>()
  let link: { post(message: ToBroker): void; log: Log } | undefined

  function post(message: ToBroker): void {
    if (!link) throw new Error('thronged: the bus can send once throng() has started it; list it in plugins')
    link.post(message)
  }

  function receive(message: FromBroker, stream?: Socket): void {
    if (message.kind === 'reply') requests.answer(message.ref, { ...message, value: unpack(message.value) })
    else if (message.kind === 'letter') handle(message)
    else if (stream) {
      // A peer's crash is an ordinary end of its stream, and the cluster, not a stream, keeps a process alive.
      streams.set(
        stream
          .unref()
          .on('error', () => {})
          .on('close', () => streams.delete(stream)),
        message.peer,
      )
      for (const listener of peerListeners) listener(stream, message.peer)
    }
  }

  function handle({ topic, value, from, ref }: BusMessage & { from: Address }): void {
    const results = (handlers.get(topic) ?? []).map(async (handler) => handler(unpack(value), from))
    if (ref !== undefined) {
      const result =
        results.shift() ?? Promise.reject(new Error(`thronged: the receiver has no handler for '${topic}'`))
      results.push(
        result
          .then((reply) => post({ kind: 'reply', ref, failed: false, value: pack(reply) }))
          .catch((error) => post({ kind: 'reply', ref, failed: true, value: packError(error) })),
      )
    }
    for (const result of results)
      result.catch((error) => link?.log.error(`a handler for '${topic}' failed`, stackOf(error)))
  }

  function start(started: NonNullable<typeof link>): void {
    link = started
    if (peerListeners.length > 0) askForPeers()
  }

  function askForPeers(): void {
    const obstacle = whatCannotPass('Unix socket')
    if (obstacle) link?.log.once(`onPeer() gets no streams here: ${obstacle}; use send() or request()`)
    else link?.post({ kind: 'wantPeers' })
  }

  function rejectAll(reason: string): void {
    requests.answerAll({ failed: true, value: new Error(`thronged: ${reason}`) })
  }

  return {
    name: 'messaging',
    isMaster,
    id: isMaster ? 'master' : ownSlot(),

    master(cluster) {
      const broker = new Broker(cluster, (message, socket) => {
        if (socket) unpause(socket)
        process.nextTick(receive, message, socket)
      })
      cluster.onStop(() => {
        rejectAll('the cluster stopped before the reply came')
        for (const stream of streams.keys()) stream.destroy()
      })
      start({ post: (message) => broker.take(message, 'master'), log: cluster.log })
    },

    worker(self) {
      const channel = self.channel<FromBroker, ToBroker>('messaging')
      expectSockets(self)
      channel.on((message, handle) => receive(message, handle && socketFrom(handle)))
      process.once('disconnect', () => rejectAll('the master was gone before the reply came'))
      let unsent = 0
      const queue = new SendQueue<ToBroker>(async (message) => {
        if (!(await channel.send(message))) rejectAll('the master is gone')
        unsent -= sizeOf(message)
      })
      const send = (message: ToBroker): void => {
        // A short error is sent even past the limit, or the request would only time out.
        const isShortError = message.kind === 'reply' && message.failed && message.value.length < SHORT_ERROR
        if (unsent > MOST_WAITING.bytes && !isShortError)
          throw new RangeError('thronged: too many messages are waiting for the master')
        unsent += sizeOf(message)
        queue.add(message)
      }
      self.onStop(() => queue.whenEmpty())
      start({ post: send, log: self.log })
    },

    on(topic, handler) {
      if (typeof handler !== 'function') throw invalid('a handler', 'a function', handler)
      handlers.set(readTopic(topic), [...(handlers.get(topic) ?? []), handler as Handler])
      return () => {
        const rest = handlers.get(topic)?.filter((other) => other !== handler) ?? []
        if (rest.length > 0) handlers.set(topic, rest)
        else handlers.delete(topic)
      }
    },

    send: (to, topic, value) => post(messageTo(readAddress(to), topic, value)),
    broadcast: (topic, value) => post(messageTo('all', topic, value)),

    async request<Reply>(to: Address, topic: string, value?: unknown, options?: { timeout?: Duration }) {
      const timeout = positiveDuration('request timeout', optionsOf('request', options, ['timeout']).timeout) ?? 10_000
      const message = messageTo(readAddress(to), topic, value)
      const reply = await requests.ask((ref) => post({ ...message, ref, timeout }), { timeout })
      if (!reply) throw new Error(`thronged: the request '${topic}' to ${to} timed out after ${timeout} ms`)
      if (reply.failed) throw reply.value
      return reply.value as Reply
    },

    onPeer(listener) {
      if (typeof listener !== 'function') throw invalid('the listener for onPeer()', 'a function', listener)
      if (peerListeners.push(listener) === 1) askForPeers()
      for (const [stream, peer] of streams) listener(stream, peer)
    },
  }
}

function messageTo(to: BusMessage['to'], topic: string, value: unknown): BusMessage {
  return { kind: 'letter', to, topic: readTopic(topic), value: pack(value) }
}

function readTopic(topic: unknown): string {
  if (typeof topic === 'string' && topic.length <= 1000) return topic
  throw invalid('a topic', 'text of up to 1000 characters', topic)
}

function readAddress(to: unknown): Address {
  if (given(to) === 'master') return 'master'
  if (!/^\d+$/.test(String(given(to)))) throw invalid('a receiver', "a slot or 'master'", to)
  return integer('a slot', to, 0) as number
}

function pack(value: unknown): string {
  return encode(value).toString('base64')
}

function unpack(value: string): unknown {
  return deserialize(Buffer.from(value, 'base64'))
}

function packError(error: unknown): string {
  try {
    return pack(error instanceof Error && !(error instanceof DOMException) ? error : new Error(textOf(error)))
  } catch {
    return pack(new Error(textOf(error).slice(0, 1000)))
  }
}
