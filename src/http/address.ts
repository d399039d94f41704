// Where `serve` listens.
import nodeCluster from 'node:cluster'
import { lstatSync, rmSync } from 'node:fs'
import { connect } from 'node:net'
import { given, integer, invalid, port } from '../kit/readers'
import { wrapsHandle } from '../node/connection-handles'

export type ListenAddress = { port: number } | { path: string } | { fd: number } | { handle: object }

/** systemd's first activated socket. */
const ACTIVATED_FD = 3
/** A URL, a folder, or a port with a slash beside it, as in `8080/`, `8080/tcp`, `host:8080/api` and `/8080`. */
const NO_SOCKET_PATH = /:\/\/|[/\\]$|^\/\d+$|^([^/\\]*:)?\d+[/\\](?!.*\.sock)/

export function readAddress(listen: unknown): ListenAddress {
  if (given(listen) !== undefined) return parse('serve listen', listen)
  const masterPid = nodeCluster.isPrimary ? process.pid : process.ppid
  if (Number(process.env.LISTEN_FDS) >= 1 && Number(process.env.LISTEN_PID) === masterPid) return { fd: ACTIVATED_FD }
  return parse('PORT', given(process.env.PORT) ?? 8080)
}

function parse(name: string, typed: unknown): ListenAddress {
  const value = given(typed)
  if (typeof value === 'number' || /^[+-]?\d+$/.test(String(value))) return { port: port(name, value) as number }
  // Anything less like a path is more likely a mistyped port, which must not become a file.
  if (typeof value === 'string' && /^\0|[/\\]|\.sock/.test(value) && !NO_SOCKET_PATH.test(value)) return { path: value }
  if (typeof value === 'object' && value !== null) {
    if (wrapsHandle(value) || 'listen' in value) return { handle: value }
    const fd = 'fd' in value ? integer(`${name} fd`, value.fd, 0) : undefined
    if (fd !== undefined) return { fd }
  }
  throw invalid(name, "a port, the path of a Unix socket such as './app.sock', { fd } or a handle", typed)
}

/** Whether `path` is a socket file that nothing listens on, as a killed run leaves behind. */
export function isStale(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    if (path.startsWith('\0') || !lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return resolve(false)
    const probe = connect(path, () => resolve(!probe.destroy()))
    probe.on('error', (error: NodeJS.ErrnoException) => resolve(error.code === 'ECONNREFUSED'))
  })
}

export async function removeIfStale(path: string): Promise<void> {
  if (await isStale(path)) rmSync(path, { force: true })
}
