// Headers as a client or server wrote them: in order, in their own letter case, and with repeats.

export type Header = [name: string, value: string]

/** These describe one connection, so a link has its own. */
export const HOP_BY_HOP = /^(connection|keep-alive)$/i

/** What a link cannot carry of a request that is not chunked: Node's client refuses `Trailer` there. */
export const NOT_CARRIED = /^(connection|keep-alive|trailer)$/i

export function pairsOf(rawHeaders: string[]): Header[] {
  return rawHeaders.flatMap((name, at) => (at % 2 ? [] : [[name, rawHeaders[at + 1]] as Header]))
}

export function lineOf([name, value]: Header): string {
  return `${name}: ${value}`
}
