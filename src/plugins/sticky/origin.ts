// Runs in a worker: carries what is known of a client's connection to the worker that answers it.
import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { TLSSocket } from 'node:tls'
import { builtin } from '../../kit/builtin'
import { type Header, NOT_CARRIED, pairsOf } from './headers'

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
/** The HTTP version, the number of headers, and those that the link does not carry, each with its place. */
type Sent = [version: string, count: number, leftOut: [at: number, header: Header][]]

export function fieldsOf(socket: Socket): unknown[] {
  return ORIGIN_FIELDS.map((field) => Reflect.get(socket, field))
}

export function restoreFields(socket: Socket, values: unknown[]): void {
  for (const [index, field] of ORIGIN_FIELDS.entries()) {
    Reflect.defineProperty(socket, field, { value: values[index] ?? undefined, configurable: true })
  }
}

/** Must be the first header, so that a client's own of that name never is. `leftOut` matches headers that are not sent. */
export function originHeader({ socket, httpVersion, rawHeaders }: IncomingMessage, leftOut?: RegExp): Header {
  const headers = pairsOf(rawHeaders)
  const sent: Sent = [httpVersion, headers.length, [...headers.entries()].filter(([, [name]]) => leftOut?.test(name))]
  // Workers of two versions meet in a reload, so new values go at the end.
  const values = [...fieldsOf(socket), 'encrypted' in socket && sessionOf(socket as TLSSocket), sent]
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`
  return [ORIGIN, JSON.stringify(values).replace(/[^ -~]/g, escaped)]
}

/** Makes a request that came over a link look as it did to the worker that accepted it. */
export function restoreOrigin(request: IncomingMessage): void {
  const [[, origin], ...headers] = pairsOf(request.rawHeaders) as [Header, ...Header[]]
  const values = JSON.parse(origin) as unknown[]
  const [session, sent] = values.slice(ORIGIN_FIELDS.length) as [Session | false | undefined, Sent | undefined]
  restoreFields(request.socket, values)
  if (session) Object.assign(request.socket, methodsFor(session))
  const [httpVersion, count, leftOut] = sent ?? [request.httpVersion, headers.length, []]
  const [httpVersionMajor, httpVersionMinor] = httpVersion.split('.').map(Number)
  Object.assign(request, { httpVersion, httpVersionMajor, httpVersionMinor })
  for (const [at, header] of leftOut) headers.splice(at, 0, header)
  // The link's own headers come last.
  replaceHeaders(request, headers.slice(0, count))
}

function replaceHeaders(request: IncomingMessage, wanted: Header[]): void {
  // Read first: Node parses these on first use, by the original number of raw headers.
  const { headers, headersDistinct } = request
  // Each header has its own rule for repeats, which Node has applied to those that the link carried.
  const joined = new Map(Object.entries(headers))
  for (const name of joined.keys()) for (const object of [headers, headersDistinct]) delete object[name]
  for (const [typed, value] of wanted) {
    const name = typed.toLowerCase()
    const values = (Object.hasOwn(headersDistinct, name) && headersDistinct[name]) || []
    values.push(value)
    headersDistinct[name] = values
  }
  for (const [name, values] of Object.entries(headersDistinct))
    headers[name] = NOT_CARRIED.test(name) || name === ORIGIN ? values?.join(', ') : joined.get(name)
  request.rawHeaders = wanted.flat()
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
