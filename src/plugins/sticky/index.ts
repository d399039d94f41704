import type { Plugin } from '../../contract'
import { withGuards } from '../../kit/guards'
import { optionsOf } from '../../kit/known-options'
import { reader } from '../../kit/readers'
import { socketPair } from '../../kit/socket-pair'
import { whatCannotPass } from '../../node/runtime'
import type { By } from './choose'
import { dispatchConnections } from './master'
import { route } from './worker'

export interface StickyOptions {
  /**
   * What tells clients apart: their address (the default), a request header's first value, or a cookie. A port
   * after an address in that header is left out.
   *
   * `'ip'` never reads a PROXY header, so all of a proxy's clients reach one worker. Where the app parses the PROXY
   * protocol, choose a header or a cookie: a request that lacks it goes by the address in the PROXY header, which the
   * app still gets.
   *
   * By header or cookie, one worker forwards HTTP/1 requests to another. Other servers go by address, with a warning.
   * - A well-formed HTTP/1.1 response keeps its status, headers and body, except for `Connection` and `Keep-Alive`. Its
   *   chunks may be joined or split.
   * - `request.socket` shows the client's address and certificate, but may carry several clients' requests. A
   *   connection with an NTLM or Negotiate login has a socket of its own, and stays with one worker.
   * - Of one connection's pipelined requests, 16 are forwarded at a time.
   * - If the other worker dies or destroys the socket, the client gets a 502.
   * - A client that shuts down its sending side early gets no response.
   * - The first request must come within 10 s. Forwarding uses about 200 bytes of `maxHeaderSize`, plus a client's
   *   certificate.
   * - `TMPDIR` or `/dev/shm` must be writable.
   */
  by?: By | undefined
}

const readBy = reader<By>("'ip', { header: 'x-forwarded-for' } or { cookie: 'name' }", (by) => {
  if (typeof by === 'string') return by.toLowerCase() === 'ip' ? 'ip' : undefined
  const [[kind, typed] = [], ...others] = Object.entries(by as object)
  const name = typeof typed === 'string' ? typed.trim() : ''
  if (others.length > 0 || !/^[\w!#$%&'*+.^`|~-]+$/.test(name)) return undefined
  if (kind === 'header') return { header: name.toLowerCase() }
  return kind === 'cookie' ? { cookie: name } : undefined
})

/**
 * Sends each client to the same slot, across reloads and reforks. While a slot has no worker, up to 1000 connections
 * wait for up to 10 s, and then another worker serves them. Once a hung worker has 10,000 that it has not taken, more
 * are closed. Both limits are lower where the master would run out of descriptors.
 */
export function sticky(options?: StickyOptions): Plugin {
  const by = readBy('sticky by', optionsOf('sticky', options, ['by']).by) ?? 'ip'
  const guards = { by: JSON.stringify(by) }
  return withGuards(guards, {
    name: 'sticky',
    async master(cluster) {
      const obstacle = whatCannotPass('connection') ?? (by === 'ip' ? undefined : whatCannotPass('Unix socket'))
      if (obstacle)
        throw new Error(`thronged: sticky${by === 'ip' ? '' : ' by header or cookie'} cannot work here: ${obstacle}`)
      // Without links between the workers, every request that is passed on would fail.
      const pair =
        by === 'ip'
          ? []
          : await socketPair().catch((error: Error) => {
              throw new Error(`thronged: sticky cannot join two workers: ${error.message}`)
            })
      for (const socket of pair) socket.destroy()
      dispatchConnections(cluster)
    },
    worker: (self) => route(self, by),
  })
}
