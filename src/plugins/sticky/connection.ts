// Runs in a worker: routes the requests of one HTTP/1 connection, on which a proxy may send those of many clients.
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Duplex, pipeline } from 'node:stream'
import { connect as connectTls, type TLSSocket } from 'node:tls'
import { attempt } from '../../kit/attempt'
import { logsConnectionIn } from '../../kit/logins'
import { respondWith } from '../../kit/respond'
import { type By, clientOf } from './choose'
import { forward, headOf } from './forward'
import { Links, LinksBySlot } from './links'
import { fieldsOf, restoreOrigin } from './origin'
import { ForwardQueue } from './pipelining'
import { onProxyHeader, type ProxyHeader } from './proxy-header'
import type { Router } from './router'

/** What the connections of one listening server have in common. */
export interface Listening {
  router: Router
  by: Exclude<By, 'ip'>
  /** The server's name in messages. */
  name: string
  sharedLinks: LinksBySlot
}

/** The events with which an HTTP/1 server hands over a request. */
export const REQUEST_EVENTS = new Set(['request', 'checkContinue', 'checkExpectation', 'upgrade', 'connect'])

/** An app's `checkContinue` listener emits the same request again. */
const routed = new WeakSet<IncomingMessage>()

export class RoutedConnection {
  /** Where it began with a PROXY header: that, and the socket's fields before the app changed them. */
  proxy: (ProxyHeader & { fields: unknown[] }) | undefined
  /** The latest response that a login's link has carried. */
  private lastForwarded: ServerResponse | undefined
  private queue: ForwardQueue | undefined
  private ownLinks: LinksBySlot | undefined
  /** Set once a login has bound the connection to a worker. It has no `links` if that is this one. */
  private login: { links: Links | undefined } | undefined

  /** A link, and an upgraded connection that another worker has passed on, are in the right worker already. */
  constructor(
    private readonly listening: Listening,
    private readonly socket: Socket,
    private readonly kind: 'client' | 'link' | 'passed',
  ) {}

  watchForProxyHeader(listener = (): void => {}): void {
    // A link would show no address to an app that trusts the header only from its proxy's.
    if (!this.listening.router.masterRelaysOrigin) return
    onProxyHeader(this.socket, (header) => {
      this.proxy = { ...header, fields: fieldsOf(this.socket) }
      listener()
    })
  }

  /** Takes the arguments of one of `REQUEST_EVENTS`. Returns whether the request has gone to another worker. */
  route(event: string, args: unknown[]): boolean {
    const request = args[0] as IncomingMessage
    if (routed.has(request)) return false
    routed.add(request)
    const isUpgrade = event === 'upgrade' || event === 'connect'
    if (this.kind === 'link') restoreOrigin(request)
    // Only the other end may close an idle link: Node's keep-alive timeout would race with the next request.
    if (this.kind === 'link' && !isUpgrade) (args[1] as ServerResponse).on('finish', () => request.socket.setTimeout(0))
    if (this.kind !== 'client') return false

    const { router, by } = this.listening
    const slot = router.foreignSlot(clientOf(by, request.headers) ?? this.proxy?.source ?? request.socket.remoteAddress)
    if (isUpgrade) return slot !== undefined && this.passUpgrade(request, args[2] as Buffer, slot)
    const links = this.linksFor(request, slot)
    if (!links) return false
    const response = args[1] as ServerResponse
    if (this.login) this.lastForwarded = response
    const isContinued = event === 'request' && request.headers.expect !== undefined
    const forwarding = { links, isContinued, closesWithLink: this.login !== undefined }
    this.queue ??= new ForwardQueue(request.socket)
    // Node's client is stricter about a target than its server.
    this.queue.add(
      response,
      () => attempt(() => forward(request, response, forwarding)) ?? void respondWith(response, 400),
    )
    return true
  }

  /** Undefined where this worker is to answer. A link that carries a login or a PROXY header is never shared. */
  private linksFor(request: IncomingMessage, slot: number | undefined): Links | undefined {
    if (!this.login && logsConnectionIn(request))
      this.login = { links: slot === undefined ? slot : this.loginLink(request, slot) }
    if (this.login) return this.login.links
    if (slot === undefined) return undefined
    if (!this.proxy) return this.listening.sharedLinks.to(slot)
    this.ownLinks ??= this.linksUntilClose(request.socket)
    return this.ownLinks.to(slot)
  }

  /** The login lasts as long as this link does, so the client's connection ends with it. */
  private loginLink({ socket }: IncomingMessage, slot: number): Links {
    const end = (): void => {
      if (this.lastForwarded?.writableEnded === false) this.lastForwarded.once('close', () => socket.end())
      else socket.end()
    }
    const links = new Links(async () => (await this.openLink(socket, slot)).once('close', end), 1)
    socket.once('close', () => links.retire())
    return links
  }

  private linksUntilClose(socket: Socket): LinksBySlot {
    const { router } = this.listening
    const links = new LinksBySlot((slot) => this.openLink(socket, slot))
    router.links.add(links)
    socket.once('close', () => {
      router.links.delete(links)
      links.retire()
    })
    return links
  }

  /** The link begins as this connection did: with its PROXY header, and then with TLS if the app added that. */
  private async openLink(requestSocket: Socket, slot: number): Promise<Socket> {
    const { proxy } = this
    const link = await this.listening.router.openLink(slot, this.listening.name, proxy?.fields)
    if (!proxy) return link
    await new Promise((resolve) => link.on('error', () => {}).write(proxy.bytes, resolve))
    if (link.destroyed) throw new Error('no link')
    if (requestSocket === this.socket) return link
    // Node's HTTP client refuses a socket on whose descriptor bytes are waiting, as those of the handshake may be.
    const stream = Duplex.from({ readable: link, writable: link })
    // The other end is a worker of this cluster, whatever its certificate says.
    const { servername } = requestSocket as TLSSocket & { servername?: string | false }
    return connectTls({ socket: stream, rejectUnauthorized: false, servername: servername || undefined })
  }

  /** An upgraded connection has one client from now on, so it moves. With TLS or a PROXY header it is piped instead. */
  private passUpgrade(request: IncomingMessage, rest: Buffer, slot: number): boolean {
    const { router, name } = this.listening
    const { socket } = request
    if (!router.canPass(socket) || this.login) return false
    const isPiped = 'encrypted' in socket || this.proxy !== undefined
    const head = Buffer.concat([headOf(request, isPiped), rest])
    if (!isPiped) {
      router.pass(socket, slot, name, head)
      return true
    }
    socket.on('error', () => {})
    this.openLink(socket, slot).then(
      (link) => {
        link.write(head)
        pipeline(socket, link, socket, () => {})
      },
      () => socket.destroy(),
    )
    return true
  }
}
