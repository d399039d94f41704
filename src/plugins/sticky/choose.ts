// Which slot a client belongs to.
import type { IncomingHttpHeaders } from 'node:http'

export type By = 'ip' | { header: string } | { cookie: string }

/** An address as proxies write it, perhaps with a port: `192.0.2.7:50001`, `[::1]:50001` or Forwarded's `for="[::1]"`. */
const ADDRESS = /(?:^|\bfor=)"?(?:((?:::ffff:)?\d{1,3}(?:\.\d{1,3}){3})|\[([\da-f:.]+)\])(?::\d+)?"?(?:;|$)/i

/** What identifies the client, where the request has it. */
export function clientOf(by: Exclude<By, 'ip'>, headers: IncomingHttpHeaders): string | undefined {
  if ('header' in by) {
    // Each proxy appends to such a header, so the client comes first.
    const [first = ''] = String(headers[by.header] ?? '').split(',')
    const [, ipv4, ipv6] = ADDRESS.exec(first.trim()) ?? []
    return ipv4 ?? ipv6 ?? (first.trim() || undefined)
  }
  const pair = headers.cookie?.split(';').find((cookie) => cookie.trimStart().startsWith(`${by.cookie}=`))
  return pair?.slice(pair.indexOf('=') + 1).trim() || undefined
}

/** The slot with the highest score for this client, so that scaling moves only the clients that it must. */
export function slotOf(client: string, count: number): number {
  // FNV-1a. A dual-stack socket reports an IPv4 client with a prefix.
  let hash = 0x811c9dc5
  for (const character of client.replace(/^::ffff:/, '')) hash = Math.imul(hash ^ character.charCodeAt(0), 0x01000193)
  let best = { slot: 0, score: -1 }
  for (let slot = 0; slot < count; slot++) {
    const score = scramble(hash ^ scramble(slot + 1))
    if (score > best.score) best = { slot, score }
  }
  return best.slot
}

function scramble(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x85ebca6b)
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35)
  return (twice ^ (twice >>> 16)) >>> 0
}
