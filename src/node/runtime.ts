/** Bun and Deno offer Node's documented parts, and at best imitate the rest. */
export function isNodeItself(): boolean {
  return !(isBun() || 'deno' in process.versions)
}

export function isBun(): boolean {
  return 'bun' in process.versions
}

/** What keeps this process from passing a socket of that kind to another, if anything does. */
export function whatCannotPass(kind: 'connection' | 'Unix socket'): string | undefined {
  if (!isNodeItself()) return `${isBun() ? 'Bun' : 'Deno'} cannot pass a ${kind} from one process to another`
  if (kind === 'Unix socket' && process.platform === 'win32')
    return 'Windows can pass only TCP sockets between processes'
  return undefined
}
