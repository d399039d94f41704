import type { IncomingMessage } from 'node:http'

const CONNECTION_LOGIN = /^(NTLM|Negotiate|Kerberos)\b/i

/**
 * Whether a request logs its whole connection in, as NTLM does, so that the next request must come the same way. It reads
 * the raw headers, since a proxy may have removed the header from the parsed ones.
 */
export function logsConnectionIn({ rawHeaders }: IncomingMessage): boolean {
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = rawHeaders[at] as string
    if (name.length < 'authorization'.length || !/^(proxy-)?authorization$/i.test(name)) continue
    if (CONNECTION_LOGIN.test(rawHeaders[at + 1] as string)) return true
  }
  return false
}
