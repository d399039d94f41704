// Sends a request to a server of this process, over a connection that exists only in memory.
// Undocumented: that an HTTPS or HTTP/2 server takes any stream as a `secureConnection`, by its `alpnProtocol`.
import type { Server, Socket } from 'node:net'
import { Duplex } from 'node:stream'
import { builtin } from '../kit/builtin'
import { PRIVATE } from '../kit/requests'

export function speaksHttp(server: Server): boolean {
  return 'keepAliveTimeout' in server || 'updateSettings' in server
}

/** Resolves to the status of a GET. TLS is left out, so neither a certificate's name nor a client's is in the way. */
export function requestPrivately(server: Server, path: string): Promise<number> {
  const isSecure = 'setSecureContext' in server
  const isHttp2 = 'updateSettings' in server
  const [near, far] = streamPair()
  Object.assign(far, likeSocket(far, server), isSecure && likeTls(isHttp2 ? 'h2' : 'http/1.1'))
  const createConnection = (): Socket => near as Socket
  const headers = { 'user-agent': 'thronged' }
  return new Promise<number>((resolve, reject) => {
    server.emit(isSecure ? 'secureConnection' : 'connection', far)
    near.on('close', () => setImmediate(reject, new Error('the connection was closed with no answer')))
    if (!isHttp2) {
      const request = builtin('http').get({ path, headers, host: 'localhost', defaultPort: 80, createConnection })
      return void request.on('error', reject).on('response', (response) => {
        response
          .on('error', reject)
          .on('end', () => resolve(Number(response.statusCode)))
          .resume()
      })
    }
    const session = builtin('http2').connect('http://localhost', { createConnection }).on('error', reject)
    const stream = session.request({ ...headers, ':path': path, ':scheme': isSecure ? 'https' : 'http' })
    stream
      .on('error', reject)
      .on('response', (head) => stream.on('end', () => resolve(Number(head[':status']))).resume())
  }).finally(() => near.destroy())
}

function streamPair(): [Duplex, Duplex] {
  const end = (other: () => Duplex): Duplex =>
    new Duplex({
      read() {},
      // In a later turn, as over a socket.
      write: (chunk, _encoding, done) => void setImmediate(() => done(void other().push(chunk))),
      final: (done) => void setImmediate(() => done(void other().push(null))),
      destroy(error, done) {
        setImmediate(() => other().destroy())
        done(error)
      },
    }).on('error', () => {})
  const pair: [Duplex, Duplex] = [end(() => pair[1]), end(() => pair[0])]
  return pair
}

/** What apps and frameworks ask of a request's socket. */
function likeSocket(stream: Duplex, server: Server): object {
  const itself = (): Duplex => stream
  const local = { address: '127.0.0.1', family: 'IPv4', port: Object(server.address()).port }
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
