import { EventEmitter } from 'node:events'
import type { Duplex } from 'node:stream'
import { deserialize, serialize } from 'node:v8'
import { MOST_BYTES } from './protocol'
import { leastSize } from './size'

/** Whole values over a stream of bytes. */
export interface FramedStream
  extends EventEmitter<{ message: [value: unknown]; error: [Error]; drain: []; close: [] }> {
  /** Sends a value of up to 16 MB. Returns false when the stream would rather wait for `drain`. */
  send(value: unknown): boolean
}

/** A frame is the length of its body, in 4 bytes with the highest first, and then V8's serialization of the value. */
const HEADER = 4

/** Serializes a value, and refuses one past the limit. */
export function encode(value: unknown): Buffer {
  refusePast(leastSize(value, MOST_BYTES))
  const body = serialize(value)
  refusePast(body.length)
  return body
}

function refusePast(size: number): void {
  if (size <= MOST_BYTES) return
  throw new RangeError(
    `thronged: a message may have ${MOST_BYTES} bytes, but has ${size} or more; send it over a stream`,
  )
}

/**
 * Gives any duplex stream `send(value)` and the events `message`, `drain` and `error`. A bad frame is an `error`, and
 * ends the stream.
 */
export function frameStream(stream: Duplex): FramedStream {
  const framed = Object.assign(new EventEmitter(), {
    send(value: unknown): boolean {
      const body = encode(value)
      const header = Buffer.alloc(HEADER)
      header.writeUInt32BE(body.length)
      return stream.write(Buffer.concat([header, body]))
    },
  }) as FramedStream
  let part = Buffer.alloc(HEADER)
  let filled = 0
  let inBody = false
  let failed = false

  function fail(error: Error): void {
    if (failed) return
    failed = true
    stream.destroy()
    // The other side's mistake must not crash a process that does not listen for it.
    if (framed.listenerCount('error') > 0) framed.emit('error', error)
  }

  function completePart(): void {
    const whole = part
    const length = inBody ? HEADER : whole.readUInt32BE()
    if (length === 0 || length > MOST_BYTES) {
      return fail(new RangeError(`thronged: a frame must have 1 to ${MOST_BYTES} bytes, but claims ${length}`))
    }
    part = Buffer.alloc(length)
    filled = 0
    inBody = !inBody
    if (inBody) return
    let value: unknown
    try {
      value = deserialize(whole)
    } catch (cause) {
      return fail(new Error('thronged: a frame is malformed; both ends must use frameStream()', { cause }))
    }
    framed.emit('message', value)
  }

  stream.on('data', (chunk: unknown) => {
    if (!(chunk instanceof Uint8Array))
      return fail(new TypeError('thronged: frameStream() needs bytes; drop setEncoding()'))
    for (let offset = 0; offset < chunk.length && !failed; ) {
      const piece = chunk.subarray(offset, offset + part.length - filled)
      part.set(piece, filled)
      offset += piece.length
      filled += piece.length
      if (filled === part.length) completePart()
    }
  })
  stream.on('end', () => (inBody || filled > 0) && fail(new Error('thronged: the stream ended inside a frame')))
  stream.on('error', fail)
  stream.on('drain', () => framed.emit('drain')).on('close', () => framed.emit('close'))
  return framed
}
