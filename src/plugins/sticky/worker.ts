// Runs in a worker: serves its own slot's clients, and passes the others on.
import type { SendHandle } from 'node:child_process'
import type { EventEmitter } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Server, Socket } from 'node:net'
import { pipeline } from 'node:stream'
import type { Self, WorkerChannel } from '../../contract'
import { after } from '../../kit/clock'
import { PRIVATE } from '../../kit/requests'
import { respondWith } from '../../kit/respond'
import {
  acceptPaused,
  adoptedSocket,
  expectSockets,
  giveToMaster,
  socketFrom,
  unpause,
} from '../../node/connection-handles'
import { type By, clientOf, slotOf } from './choose'
import { headOf, Links } from './forward'
import { restoreOrigin } from './origin'
import type { FromRelay, ToRelay } from './protocol'

/** A connection that has sent no whole request head by now cannot be routed, and is closed. */
const HEAD_TIMEOUT = 10_000

/** Node sends sockets one at a time. Past this many that wait for their turn, a worker serves new connections itself. */
const MOST_PASSING = 1000

type Adopt = (handle: SendHandle, message: Extract<FromRelay, { kind: 'adopt' }>) => void
type Emit = EventEmitter['emit']

export function route(self: Self, by: By): void {
  expectSockets(self)
  const router = new Router(self)
  // A shed client would only come back to the same slot.
  if (by === 'ip') self.keepConnections()
  self.onServer((server) => {
    // Another worker can take over an HTTP/1 request, but not an HTTP/2 stream or bytes of an unknown protocol.
    const isHttp1 = 'keepAliveTimeout' in server && !('updateSettings' in server)
    if (by !== 'ip' && isHttp1) return router.byRequest(server, by)
    if (by !== 'ip') self.log.warn('sticky can read headers on HTTP/1 servers only, and routes this server by address')
    router.byAddress(server)
  })
}

class Router {
  private readonly channel: WorkerChannel<FromRelay, ToRelay>
  private readonly adopters = new Map<string, Adopt>()
  private readonly askedLinks = new Map<number, (handle?: SendHandle) => void>()
  /** By server, then by slot. */
  private readonly links: Map<number, Links>[] = []
  private owners: (number | null)[] = []
  private lastRef = 0
  private passing = 0
  private onFinished = (): void => {}

  constructor(private readonly self: Self) {
    this.channel = self.channel('sticky')
    this.channel.on((message, handle) => {
      if (message.kind === 'owners') this.setOwners(message.owners)
      else if (message.kind === 'adopt') {
        // The master keeps its copy until the app has this one. No byte is read before the next turn.
        try {
          this.adopters.get(message.server)?.(handle, message)
        } finally {
          void this.channel.send({ kind: 'adopted', ref: message.ref })
        }
      } else if (message.kind === 'linked') this.askedLinks.get(message.ref)?.(handle)
      else this.onFinished()
    })
    process.once('disconnect', () => {
      for (const answer of this.askedLinks.values()) answer()
      this.onFinished()
    })
    // Connections may be on their way here. The master's answer comes after the last of them.
    self.onStop(
      () =>
        new Promise<void>((resolve) => {
          this.onFinished = resolve
          void this.channel.send({ kind: 'finish' }).then((written) => written || resolve())
        }),
    )
  }

  /** Passes whole connections on, before a byte of them is read. */
  byAddress(server: Server): void {
    const emit: Emit = server.emit.bind(server)
    const pauses = acceptPaused(server)
    const name = this.register(server, (handle) => emit('connection', adoptedSocket(server, handle, pauses)))
    server.emit = (event: string, ...args: unknown[]) => {
      if (event !== 'connection') return emit(event, ...args)
      const socket = args[0] as Socket
      const slot = PRIVATE in socket ? undefined : this.foreignSlot(socket.remoteAddress)
      if (slot === undefined || this.passing >= MOST_PASSING) {
        if (!pauses) unpause(socket)
        return emit(event, socket)
      }
      this.pass(socket, { kind: 'pass', slot, server: name })
      return true
    }
  }

  /** Decides for each request, since a proxy may send many clients' requests over one connection. */
  byRequest(server: Server, by: Exclude<By, 'ip'>): void {
    const emit: Emit = server.emit.bind(server)
    const opening = 'setSecureContext' in server ? 'secureConnection' : 'connection'
    const routed = new WeakMap<Socket, 'link' | 'passed'>()
    const decided = new WeakSet<IncomingMessage>()
    const headTimers = new WeakMap<Socket, () => void>()
    const links = new Map<number, Links>()
    this.links.push(links)

    const name = this.register(server, (handle, { head, isLink }) => {
      const socket = adoptedSocket(server, handle, false)
      routed.set(socket, isLink ? 'link' : 'passed')
      // Only the other end may close an idle link: a time-out here would race with its next request.
      if (isLink) socket.setTimeout = () => socket
      emit(opening, socket)
      if (head) process.nextTick(() => socket.emit('data', Buffer.from(head, 'base64')))
    })

    server.on(opening, (socket: Socket) => {
      if (routed.has(socket)) return
      const cancel = after(HEAD_TIMEOUT, () => socket.destroy())
      headTimers.set(socket.once('close', cancel), cancel)
    })

    server.emit = (event: string, ...args: unknown[]) => {
      const isUpgrade = event === 'upgrade' || event === 'connect'
      if (!isUpgrade && event !== 'request' && event !== 'checkContinue' && event !== 'checkExpectation') {
        return emit(event, ...args)
      }
      const request = args[0] as IncomingMessage
      const { socket } = request
      // An app's checkContinue listener emits the same request again.
      if (decided.has(request)) return emit(event, ...args)
      decided.add(request)
      headTimers.get(socket)?.()
      if (routed.get(socket) === 'link') restoreOrigin(request)
      const slot =
        routed.has(socket) || PRIVATE in socket
          ? undefined
          : this.foreignSlot(clientOf(by, request.headers) ?? socket.remoteAddress)
      if (slot === undefined || (isUpgrade && this.passing >= MOST_PASSING)) return emit(event, ...args)
      if (isUpgrade) this.passUpgrade(request, args[2] as Buffer, slot, name)
      else {
        const toSlot = links.get(slot) ?? new Links(() => this.openLink(slot, name))
        links.set(slot, toSlot)
        try {
          toSlot.forward(request, args[1] as ServerResponse, event === 'checkContinue')
        } catch {
          // Node's client is stricter about a target than its server.
          respondWith(args[1] as ServerResponse, 400)
        }
      }
      return true
    }
  }

  /** An upgraded connection has one client from now on, so it moves. With TLS it cannot, and is piped instead. */
  private passUpgrade(request: IncomingMessage, rest: Buffer, slot: number, server: string): void {
    const { socket } = request
    const isSecure = 'encrypted' in socket
    const head = Buffer.concat([headOf(request, isSecure), rest])
    if (!isSecure) {
      return this.pass(socket, { kind: 'pass', slot, server, head: head.toString('base64') })
    }
    socket.on('error', () => {})
    this.openLink(slot, server).then(
      (link) => {
        link.write(head)
        pipeline(socket, link, socket, () => {})
      },
      () => socket.destroy(),
    )
  }

  private pass(socket: Socket, message: Extract<ToRelay, { kind: 'pass' }>): void {
    this.passing++
    void giveToMaster(this.self, socket, (handle) => this.channel.send(message, handle)).finally(() => this.passing--)
  }

  /** The client's slot, unless this worker is to serve it. */
  private foreignSlot(client: string | undefined): number | undefined {
    if (client === undefined || !process.connected) return undefined
    const slot = slotOf(client, this.owners.length)
    const owner = this.owners[slot]
    // When the whole cluster stops, an answer from the wrong slot is better than none.
    const clusterStops = this.self.signal.aborted && this.owners.every((id) => id === null)
    return owner === undefined || owner === this.self.id || clusterStops ? undefined : slot
  }

  private register(server: Server, adopt: Adopt): string {
    const name = JSON.stringify(server.address() ?? null)
    this.adopters.set(name, adopt)
    void this.channel.send({ kind: 'server', server: name })
    return name
  }

  private setOwners(owners: (number | null)[]): void {
    for (const links of this.links) {
      for (const [slot, toSlot] of links) {
        if (owners[slot] === this.owners[slot]) continue
        toSlot.retire()
        links.delete(slot)
      }
    }
    this.owners = owners
  }

  private openLink(slot: number, server: string): Promise<Socket> {
    const ref = ++this.lastRef
    return new Promise((resolve, reject) => {
      this.askedLinks.set(ref, (handle) => {
        this.askedLinks.delete(ref)
        if (handle) resolve(socketFrom(handle))
        else reject(new Error('no link'))
      })
      void this.channel.send({ kind: 'link', slot, server, ref })
    })
  }
}
