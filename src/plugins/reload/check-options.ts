// The forms that the `check` option takes, and their readers.
import type { Self } from '../../contract'
import { builtin } from '../../kit/builtin'
import { unknownKeys } from '../../kit/known-options'
import { integer, reader } from '../../kit/readers'

/** A request to a successor's own server. */
export interface CheckRequest {
  /** Default: `'/'`. */
  path?: string | undefined
  /** Such as `host`, `authorization` or `x-forwarded-proto`. */
  headers?: Readonly<Record<string, string | number>> | undefined
  /** Default: `'GET'`. */
  method?: string | undefined
  /** Picks one of the worker's servers. */
  port?: number | string | undefined
}

/** A successor's answer to a `CheckRequest`. */
export interface CheckResponse {
  status: number
  /** With names in lower case. */
  headers: Record<string, string | string[] | undefined>
  /** Decoded as UTF-8. It may have 16 MB at most. */
  body: string
}

/**
 * Runs in a successor, so it is the new release's function. It fails by throwing, by returning `false`, or by returning
 * a response from `request` that is not 2xx. Anything else passes. `request` reaches that successor alone, where
 * `fetch` would reach the old workers.
 */
export type CheckFunction = (self: Self, request: (target?: string | CheckRequest) => Promise<CheckResponse>) => unknown

/** A `CheckRequest` that has been read, with its defaults filled in. */
export interface Target {
  path: string
  method: string
  headers: Record<string, string>
  port?: number | undefined
}

export type Check = Target | CheckFunction

export function readCheck(name: string, value: unknown): Check | undefined {
  if (typeof value === 'function') return value as CheckFunction
  return reader("a path such as '/health', { path, headers, method, port }, or a function", (typed) =>
    targetOf(name, typed),
  )(name, value)
}

/** For the argument of a check function's `request`. */
export function readTarget(name: string, value: unknown): Target {
  const read = reader("a path such as '/health', or { path, headers, method, port }", (typed) => targetOf(name, typed))
  return read(name, value) ?? { path: '/', method: 'GET', headers: {} }
}

function targetOf(name: string, typed: unknown): Target | undefined {
  if (typeof typed === 'string') return typed.startsWith('/') ? targetOf(name, { path: typed }) : undefined
  if (!isPlainObject(typed)) return undefined
  const [unknown] = unknownKeys(typed, ['path', 'headers', 'method', 'port'])
  if (unknown) throw new TypeError(`thronged: ${name} takes path, headers, method and port, but has an ${unknown}`)
  return {
    path: readPath(`${name} path`, typed.path) ?? '/',
    method: readMethod(`${name} method`, typed.method) ?? 'GET',
    headers: readHeaders(`${name} headers`, typed.headers ?? {}),
    port: integer(`${name} port`, typed.port, 1, 65_535),
  }
}

const readPath = reader("a path such as '/health'", (path) =>
  // Characters that a request line cannot carry are escaped, as a browser would.
  typeof path === 'string' && path.startsWith('/') ? path.replace(/[^!-~]+/g, encodeURIComponent) : undefined,
)

const readMethod = reader("an HTTP method such as 'HEAD'", (method) =>
  builtin('http').METHODS.find((known) => known === String(method).toUpperCase()),
)

/** No error shows a value, which may be a password. */
function readHeaders(name: string, headers: unknown): Record<string, string> {
  if (!isPlainObject(headers)) throw new TypeError(`thronged: ${name} must be an object of names and values`)
  const entries = Object.entries(headers).map(([header, value]) => {
    const text = typeof value === 'string' || typeof value === 'number' ? String(value).trim() : undefined
    try {
      builtin('http').validateHeaderName(header.trim())
      builtin('http').validateHeaderValue(header, text as string)
    } catch (error) {
      throw new TypeError(`thronged: ${name} cannot be sent: ${(error as Error).message}`)
    }
    return [header.trim().toLowerCase(), text]
  })
  return Object.fromEntries(entries)
}

/** A `URL`, a `Headers` or a `Map` has no keys of its own, and would be read as empty. */
function isPlainObject(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]'
}
