// Runs in a worker: carries what is known of a client's connection to the worker that answers it.
import type { IncomingMessage } from 'node:http'
import type { TLSSocket } from 'node:tls'
import { builtin } from '../../kit/builtin'

/** Tells the other worker who the client is. It is believed on private links alone. */
const ORIGIN = 'x-thronged-origin'
const ORIGIN_FIELDS = [
  'remoteAddress',
  'remotePort',
  'remoteFamily',
  'localAddress',
  'localPort',
  'encrypted',
  'authorized',
  'authorizationError',
  'servername',
  'alpnProtocol',
]

type Session = [certificate: string | null, cipher: unknown, protocol: unknown]

/** Goes first, so that a client's own header of that name never does. */
export function originHeader({ socket }: IncomingMessage): string[] {
  const values = [
    ...ORIGIN_FIELDS.map((field) => Reflect.get(socket, field)),
    'encrypted' in socket && sessionOf(socket as TLSSocket),
  ]
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`
  return [ORIGIN, JSON.stringify(values).replace(/[^ -~]/g, escaped)]
}

/** Makes a request that came over a link look as it did to the worker that accepted it. */
export function restoreOrigin(request: IncomingMessage): void {
  const values = JSON.parse(request.rawHeaders[1] as string) as unknown[]
  for (const [index, field] of ORIGIN_FIELDS.entries()) {
    Object.defineProperty(request.socket, field, { value: values[index] ?? undefined, configurable: true })
  }
  const session = values[ORIGIN_FIELDS.length] as Session | false | undefined
  if (session) Object.assign(request.socket, methodsFor(session))
  // Node parses these on first use, by the original number of raw headers.
  for (const headers of [request.headers, request.headersDistinct]) delete headers[ORIGIN]
  request.rawHeaders.splice(0, 2)
}

function sessionOf(socket: TLSSocket): Session {
  return [socket.getPeerCertificate()?.raw?.toString('base64') ?? null, socket.getCipher(), socket.getProtocol()]
}

function methodsFor([certificate, cipher, protocol]: Session): object {
  const parsed = (): InstanceType<typeof import('node:crypto').X509Certificate> | undefined =>
    certificate ? new (builtin('crypto').X509Certificate)(Buffer.from(certificate, 'base64')) : undefined
  return {
    getPeerCertificate: () => parsed()?.toLegacyObject() ?? {},
    getPeerX509Certificate: parsed,
    getCipher: () => cipher,
    getProtocol: () => protocol,
  }
}
