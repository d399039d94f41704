// Runs in a worker: loads an app that has no launcher code, and listens for it unless it does so itself.
import { subscribe } from 'node:diagnostics_channel'
import type { RequestListener } from 'node:http'
import { Server } from 'node:net'
import { serve } from '../http/serve'
import { loadMain } from '../node/main-module'

export async function runApp(file: string, args: string[], address: Parameters<typeof serve>[1]): Promise<void> {
  process.argv.splice(2, Infinity, ...args)
  const asked = new Set<Server>()
  let onAsked = (server: Server, _port: unknown): unknown => asked.add(server)
  subscribe('tracing:net.server.listen:asyncStart', (message) => {
    const { server, options } = message as { server: Server; options: { port?: unknown } }
    onAsked(server, options.port)
  })

  const exported = await loadMain(file)
  const isServer = exported instanceof Server
  if (isServer ? asked.has(exported) : typeof exported !== 'function' || asked.size > 0) return
  const ours = await (isServer ? serve(exported, address) : serve(exported as RequestListener, address))()

  // An app may listen by itself only later, once it has its database. It then takes the socket over.
  const { port } = Object(ours.address()) as { port?: number }
  onAsked = (server, wanted) =>
    server !== ours && Number(wanted) === port && ours.listening && Server.prototype.close.call(ours)
  const { listen } = ours
  ours.listen = (...listenArgs: unknown[]) => {
    if (ours.listening) Server.prototype.close.call(ours)
    return Reflect.apply(listen, ours, listenArgs)
  }
}
