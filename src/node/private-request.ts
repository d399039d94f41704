// Sends a request to a server of this process, over a connection that exists only in memory.
// Undocumented: that an HTTPS or HTTP/2 server takes any stream as a `secureConnection`, by its `alpnProtocol`.
import type { IncomingHttpHeaders } from 'node:http'
import type { Server, Socket } from 'node:net'
import { Duplex, type Readable } from 'node:stream'
import { builtin } from '../kit/builtin'
import { PRIVATE } from '../kit/requests'

export interface PrivateRequest {
  path: string
  method: string
  /** With names in lower case. */
  headers: Record<string, string>
  /** The most bytes that the answer's body may have. Without it, the body is read and dropped. */
  bodyLimit?: number | undefined
}

export interface PrivateResponse {
  status: number
  headers: IncomingHttpHeaders
  body: string
}

type Answer = { status: number; headers: IncomingHttpHeaders; stream: Readable }

export function speaksHttp(server: Server): boolean {
  return 'keepAliveTimeout' in server || 'updateSettings' in server
}

/** Undefined for a Unix socket. */
export function portOf(server: Server): number | undefined {
  return Object(server.address()).port
}

/**
 * Sends `preamble`, and then the request. TLS is left out, so neither a certificate's name nor a client's is in the way.
 * A server that is not one of Node's HTTP servers is spoken to in HTTP/1.1.
 */
export function requestPrivately(server: Server, request: PrivateRequest, preamble = ''): Promise<PrivateResponse> {
  const isSecure = 'setSecureContext' in server
  const isHttp2 = 'updateSettings' in server
  const [near, far] = streamPair()
  Object.assign(far, likeSocket(far, server), isSecure && likeTls(isHttp2 ? 'h2' : 'http/1.1'))
  return new Promise<Answer>((resolve, reject) => {
    server.emit(isSecure ? 'secureConnection' : 'connection', far)
    near.on('close', () => setImmediate(reject, new Error('the connection was closed with no answer')))
    if (preamble) near.write(preamble)
    const answer = isHttp2 ? askInHttp2(near as Socket, request, isSecure) : askInHttp1(near as Socket, request)
    answer.then(resolve, reject)
  })
    .then(async ({ stream, ...head }) => ({ ...head, body: await bodyOf(stream, request.bodyLimit) }))
    .finally(() => near.destroy())
}

function askInHttp1(socket: Socket, { path, method, headers }: PrivateRequest): Promise<Answer> {
  const all = { host: 'localhost', 'user-agent': 'thronged', ...headers }
  return new Promise((resolve, reject) => {
    builtin('http')
      .request({ path, method, headers: all, createConnection: () => socket })
      .on('error', reject)
      .on('response', (stream) => resolve({ status: Number(stream.statusCode), headers: stream.headers, stream }))
      .end()
  })
}

function askInHttp2(socket: Socket, { path, method, headers }: PrivateRequest, isSecure: boolean): Promise<Answer> {
  const { host = 'localhost', ...others } = headers
  const pseudo = { ':path': path, ':method': method, ':authority': host, ':scheme': isSecure ? 'https' : 'http' }
  return new Promise((resolve, reject) => {
    const stream = builtin('http2')
      .connect('http://localhost', { createConnection: () => socket })
      .on('error', reject)
      .request({ 'user-agent': 'thronged', ...others, ...pseudo }, { endStream: true })
    stream
      .on('error', reject)
      .on('response', (head) => resolve({ status: Number(head[':status']), headers: head, stream }))
  })
}

async function bodyOf(stream: Readable, limit: number | undefined): Promise<string> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    if (limit === undefined) continue
    size += chunk.length
    if (size > limit) throw new Error(`the answer to a check is larger than ${limit} bytes`)
    chunks.push(chunk)
  }
  return Buffer.concat(chunks).toString()
}

function streamPair(): [Duplex, Duplex] {
  const end = (other: () => Duplex): Duplex =>
    new Duplex({
      read() {},
      // In a later turn, as over a socket.
      write: (chunk, _encoding, done) => void setImmediate(() => done(void other().push(chunk))),
      final: (done) => void setImmediate(() => done(void other().push(null))),
      destroy(error, done) {
        // The other end first reads what was written and then the end, which is how a body with no length ends.
        setImmediate(() => {
          other().push(null)
          setImmediate(() => other().destroy())
        })
        done(error)
      },
    }).on('error', () => {})
  const pair: [Duplex, Duplex] = [end(() => pair[1]), end(() => pair[0])]
  return pair
}

/** What apps and frameworks ask of a request's socket. */
function likeSocket(stream: Duplex, server: Server): object {
  const itself = (): Duplex => stream
  const local = { address: '127.0.0.1', family: 'IPv4', port: portOf(server) }
  return {
    [PRIVATE]: true,
    remoteAddress: local.address,
    remoteFamily: local.family,
    remotePort: 0,
    localAddress: local.address,
    localPort: local.port,
    bytesRead: 0,
    bytesWritten: 0,
    address: () => local,
    setTimeout: itself,
    setNoDelay: itself,
    setKeepAlive: itself,
    ref: itself,
    unref: itself,
  }
}

function likeTls(alpnProtocol: string): object {
  return { encrypted: true, authorized: false, alpnProtocol, servername: 'localhost', getPeerCertificate: () => ({}) }
}
