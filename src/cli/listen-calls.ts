// Runs in a worker: sees each `listen()` of the app's, and may change where it listens.
import { Server } from 'node:net'

/** `port` is undefined where the app passed on a variable that is not set. */
export interface TcpAddress {
  port: number | undefined
  host: string | undefined
}

/** The address to listen on instead, or a promise after which to ask again. */
export type Decision = TcpAddress | Promise<unknown> | undefined

/** `decide` gets no address for a Unix socket or a descriptor. */
export function interceptListen(decide: (server: Server, requested: TcpAddress | undefined) => Decision): void {
  const { listen } = Server.prototype
  Server.prototype.listen = function (this: Server, ...args: unknown[]) {
    const [requested, rewrite] = parse(args)
    const chosen = decide(this, requested)
    if (chosen instanceof Promise) {
      void chosen.then(() => Reflect.apply(Server.prototype.listen, this, args))
      return this
    }
    const isSame = !chosen || (chosen.port === requested?.port && chosen.host === requested?.host)
    return Reflect.apply(listen, this, isSame ? args : rewrite(chosen))
  }
}

function parse(args: unknown[]): [TcpAddress | undefined, (address: TcpAddress) => unknown[]] {
  const [first, ...rest] = args
  const isUnset = (port: unknown): boolean => port === undefined || port === null || Number.isNaN(port)
  const addressOf = (port: unknown, host: unknown): TcpAddress | undefined =>
    isUnset(port) || Number(port) >= 0
      ? { port: isUnset(port) ? undefined : Number(port), host: (typeof host === 'string' && host) || undefined }
      : undefined
  if (args.length === 0 || typeof first === 'function')
    return [{ port: 0, host: undefined }, (address) => [address, ...args]]
  if (typeof first === 'object' && first !== null) {
    const { port, host, path, fd } = first as Record<string, unknown>
    const isTcp = 'port' in first && fd === undefined && !(isUnset(port) && path)
    return [isTcp ? addressOf(port, host) : undefined, (address) => [{ ...first, ...address }, ...rest]]
  }
  const others = rest.filter((one) => typeof one === 'number' || typeof one === 'function')
  return [addressOf(first, rest[0]), ({ port, host }) => [port, ...(host ? [host] : []), ...others]]
}
