// Runs in a worker: stands between each server and the app, and lets through only this slot's clients.
import type { EventEmitter } from 'node:events'
import type { IncomingMessage } from 'node:http'
import { Server, type Socket } from 'node:net'
import type { Self } from '../../contract'
import { after } from '../../kit/clock'
import { PRIVATE } from '../../kit/requests'
import { acceptPaused, adoptedSocket, tcpSocketOf, unpause } from '../../node/connection-handles'
import type { By } from './choose'
import { type Listening, REQUEST_EVENTS, RoutedConnection } from './connection'
import { LinksBySlot } from './links'
import { restoreFields } from './origin'
import type { Adoption } from './protocol'
import { Router } from './router'

/** A connection that has sent no whole request head by now cannot be routed, and is closed. */
const HEAD_TIMEOUT = 10_000

type Emit = EventEmitter['emit']

export function route(self: Self, by: By): void {
  const router = new Router(self)
  // A client whose connection is closed for balance would only come back to the same slot.
  if (by === 'ip') self.keepConnections()
  const warnByAddress = (): void =>
    self.log.once('sticky can read headers on HTTP/1 servers only, and routes this server by address')
  self.onServer((server) => {
    if (by === 'ip') routeByAddress(router, server)
    else if (isHttp1(server)) routeByRequest(router, server, by)
    else if (!isTls(server) && !('updateSettings' in server)) routeTcpServer(router, server, by, warnByAddress)
    else {
      warnByAddress()
      routeByAddress(router, server)
    }
  })
}

/** Another worker can take over an HTTP/1 request, but not an HTTP/2 stream or bytes of an unknown protocol. */
function isHttp1(server: Server): boolean {
  return 'keepAliveTimeout' in server && !('updateSettings' in server)
}

function isTls(server: Server): boolean {
  return 'setSecureContext' in server
}

function listeningOf(router: Router, by: Listening['by'], name: string): Listening {
  const sharedLinks = new LinksBySlot((slot) => router.openLink(slot, name))
  router.links.add(sharedLinks)
  return { router, by, name, sharedLinks }
}

/**
 * Passes whole connections on, before a byte of them is read, unless `keepsAll()`. `beforeApp` is called with each that
 * this worker serves. Returns the server's name.
 */
function routeByAddress(
  router: Router,
  server: Server,
  beforeApp = (_socket: Socket, _adoption?: Adoption): void => {},
  keepsAll = (): boolean => false,
): string {
  const emit: Emit = server.emit.bind(server)
  const appPauses = acceptPaused(server)
  const name = router.register(server, (handle, adoption) => {
    const socket = adoptedSocket(server, handle, appPauses)
    beforeApp(socket, adoption)
    emit('connection', socket)
  })
  server.emit = (event: string, ...args: unknown[]) => {
    if (event !== 'connection') return emit(event, ...args)
    const socket = args[0] as Socket
    const slot = PRIVATE in socket || keepsAll() ? undefined : router.foreignSlot(socket.remoteAddress)
    if (slot !== undefined && router.canPass(socket)) {
      router.pass(socket, slot, name)
      return true
    }
    if (!(PRIVATE in socket)) beforeApp(socket)
    if (!appPauses) unpause(socket)
    return emit(event, socket)
  }
  return name
}

/** Routes each request of an HTTP/1 server by itself. */
function routeByRequest(router: Router, server: Server, by: Listening['by']): void {
  const emit: Emit = server.emit.bind(server)
  const opening = isTls(server) ? 'secureConnection' : 'connection'
  const connections = new WeakMap<Socket, RoutedConnection>()
  const headTimers = new WeakMap<Socket, () => void>()

  const name = router.register(server, (handle, { head, isLink, origin }) => {
    const socket = adoptedSocket(server, handle, false)
    if (origin) restoreFields(socket, origin)
    connections.set(socket, new RoutedConnection(listening, socket, isLink ? 'link' : 'passed'))
    emit(opening, socket)
    if (head) process.nextTick(() => socket.emit('data', Buffer.from(head, 'base64')))
  })
  const listening = listeningOf(router, by, name)

  function connectionOf(socket: Socket): RoutedConnection {
    const connection = connections.get(socket) ?? new RoutedConnection(listening, socket, 'client')
    connections.set(socket, connection)
    return connection
  }

  server.emit = (event: string, ...args: unknown[]) => {
    if (event === opening && !connections.has(args[0] as Socket) && !(PRIVATE in (args[0] as Socket))) {
      const socket = args[0] as Socket
      const cancel = after(HEAD_TIMEOUT, () => socket.destroy())
      headTimers.set(socket.once('close', cancel), cancel)
      const connection = connectionOf(socket)
      if (!isTls(server)) connection.watchForProxyHeader()
    } else if (REQUEST_EVENTS.has(event)) {
      const { socket } = args[0] as IncomingMessage
      headTimers.get(socket)?.()
      if (!(PRIVATE in socket) && connectionOf(socket).route(event, args)) return true
    }
    return emit(event, ...args)
  }
}

/**
 * Routes a plain TCP server by address, until it is seen to read a PROXY header and hand the connection to an HTTP/1
 * server. The address is the proxy's then, so from that moment each request is routed.
 */
function routeTcpServer(router: Router, server: Server, by: Listening['by'], warnByAddress: () => void): void {
  let handsToHttp = false
  const beforeApp = (socket: Socket, adoption?: Adoption): void => {
    if (adoption?.origin) restoreFields(socket, adoption.origin)
    const connection = new RoutedConnection(listening, socket, adoption?.isLink ? 'link' : 'client')
    connection.watchForProxyHeader(() =>
      onHandedToHttp(socket, (event, args) => {
        handsToHttp = true
        return connection.route(event, args)
      }),
    )
    socket.once('close', () => {
      // A load balancer's check sends nothing, or only its header.
      const wasUsed = socket.bytesWritten > 0 || socket.bytesRead > (connection.proxy?.bytes.length ?? 0)
      if (wasUsed && !handsToHttp) warnByAddress()
    })
  }
  const name = routeByAddress(router, server, beforeApp, () => handsToHttp)
  const listening = listeningOf(router, by, name)
}

type Interceptor = (event: string, args: unknown[]) => boolean

/** By TCP socket. Made on first use, so that an app with no PROXY header keeps Node's own `emit`. */
let interceptors: WeakMap<Socket, Interceptor> | undefined

/** Offers `intercept` each request on `socket`. Its HTTP server may never listen, so no other hook would see it. */
function onHandedToHttp(socket: Socket, intercept: Interceptor): void {
  if (!interceptors) {
    interceptors = new WeakMap()
    const emit: Emit = Server.prototype.emit
    Server.prototype.emit = function (this: Server, event: string, ...args: unknown[]) {
      // A link cannot show the client's certificate in a handshake.
      const isRoutable = REQUEST_EVENTS.has(event) && isHttp1(this) && !Reflect.get(this, 'requestCert')
      const found = isRoutable ? interceptors?.get(tcpSocketOf((args[0] as IncomingMessage).socket)) : undefined
      return found?.(event, args) || emit.call(this, event, ...args)
    }
  }
  interceptors.set(socket, intercept)
}
