// Runs in a worker: a TLS server's ticket keys, which let a client resume its session on any worker.
// Undocumented: `_getServerData`, `_setServerData`, `ticketKeys`, and that a server's constructor sets `_usingWorkers`.
import { Server } from 'node:net'
import { warnOfMissing } from './missing'

interface Internal extends Server {
  _getServerData?(): unknown
  _setServerData?(data: unknown): void
  ticketKeys?: unknown
  setTicketKeys?(keys: unknown): void
}

/** The TLS servers on which the app has called `setTicketKeys()`. */
const chosen = new WeakSet<Server>()

/** In a form that can be sent. */
export function ticketsOf(server: Internal): unknown {
  if (server.setTicketKeys && !(server._getServerData && server._setServerData))
    warnOfMissing("the hooks for a TLS server's ticket keys", 'a TLS session may not resume on another worker')
  return server._getServerData?.()
}

export function useTickets(server: Internal, tickets: unknown): void {
  const wasChosen = chosen.has(server)
  if (tickets) server._setServerData?.(tickets)
  if (!wasChosen) chosen.delete(server)
}

export function appChoseTickets(server: Internal): boolean {
  return server.ticketKeys !== undefined || chosen.has(server)
}

/** Notes each `setTicketKeys()`. It meets a server in its constructor, so as not to load `node:tls` in every worker. */
export function noteChosenTickets(): void {
  if (!Object.hasOwn(new Server(), '_usingWorkers'))
    return warnOfMissing('server._usingWorkers', "a replacement's setTicketKeys() may be undone")
  Object.defineProperty(Server.prototype, '_usingWorkers', {
    configurable: true,
    set(this: Internal, value: unknown) {
      Object.defineProperty(this, '_usingWorkers', { value, writable: true, enumerable: true, configurable: true })
      const { setTicketKeys } = this
      if (!setTicketKeys) return
      this.setTicketKeys = (keys) => {
        setTicketKeys.call(this, keys)
        chosen.add(this)
      }
    },
  })
}
