// The header of the PROXY protocol, versions 1 and 2, with which a TCP load balancer names its client.
import type { Socket } from 'node:net'

export interface ProxyHeader {
  bytes: Buffer
  /** The client's address, unless the proxy does not know it. Version 2's IPv6 addresses are in hex. */
  source: string | undefined
}

const V1 = { signature: Buffer.from('PROXY '), longest: 107 }
const V2 = { signature: Buffer.from('\r\n\r\n\0\r\nQUIT\n'), fixedPart: 16 }

/** Reads the header that `data` begins with, if any. */
export function parseProxyHeader(data: Buffer): ProxyHeader | 'incomplete' | undefined {
  const mayBeginWith = (signature: Buffer): boolean =>
    data.subarray(0, signature.length).equals(signature.subarray(0, data.length))
  if (mayBeginWith(V1.signature)) {
    const end = data.subarray(0, V1.longest).indexOf('\r\n')
    if (end < 0) return data.length < V1.longest ? 'incomplete' : undefined
    const [, protocol, source] = data.toString('latin1', 0, end).split(' ')
    return { bytes: Buffer.from(data.subarray(0, end + 2)), source: protocol === 'UNKNOWN' ? undefined : source }
  }
  if (!mayBeginWith(V2.signature)) return undefined
  if (data.length < V2.fixedPart || data.length < V2.fixedPart + data.readUInt16BE(14)) return 'incomplete'
  const bytes = Buffer.from(data.subarray(0, V2.fixedPart + data.readUInt16BE(14)))
  const family = bytes.readUInt8(13) >> 4
  if (family === 1) return { bytes, source: bytes.subarray(16, 20).join('.') }
  return { bytes, source: family === 2 ? bytes.toString('hex', 16, 32) : undefined }
}

/**
 * Calls `listener` if the app reads a PROXY header from `socket`, just before the app sees its last byte. This only looks
 * on, so it neither delays a connection nor takes a byte from it.
 */
export function onProxyHeader(socket: Socket, listener: (header: ProxyHeader) => void): void {
  const { push } = socket
  let seen: Buffer | undefined = Buffer.alloc(0)
  let length = 0
  socket.push = (chunk: Buffer | null, encoding) => {
    if (seen && chunk) {
      // With room to spare, so that a header which comes byte by byte is not copied for each.
      if (length + chunk.length > seen.length) seen = Buffer.concat([seen], 2 * length + chunk.length)
      length += chunk.copy(seen, length)
      const header = parseProxyHeader(seen.subarray(0, length))
      if (header !== 'incomplete') seen = undefined
      if (typeof header === 'object') listener(header)
    }
    return push.call(socket, chunk, encoding)
  }
}
