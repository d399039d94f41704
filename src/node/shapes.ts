// Runs in a worker: keeps an idle spell from costing it the compiled code of Node's request path.
// Undocumented: V8 forgets the shape of objects of which none is alive when it tidies an idle heap, and throws away all
// code that was compiled for that shape. The next burst of requests then runs slowly, while it is compiled again.
// Where any of this does not hold, a few blank objects are kept for nothing.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { Socket } from 'node:net'
import { attempt } from '../kit/attempt'
import { builtin } from '../kit/builtin'
import { after } from '../kit/clock'
import { isNodeItself } from './runtime'

const REQUEST_START = 'http.server.request.start'
/** The parts of a stream that gain properties too. */
const PARTS: PropertyKey[] = ['_events', '_readableState', '_writableState']
/** By then most requests have been answered, and have all the properties that they will get. */
const SECOND_LOOK = 1000

interface Exchange {
  socket: Socket
  request: IncomingMessage
  response: ServerResponse
}

let asked = false
let twins: Exchange | undefined

/** Holds blank twins of the next request, its response and its socket for good. They have the shapes, but no data. */
export function keepRequestsFast(): void {
  if (!asked && isNodeItself()) subscribe(REQUEST_START, onRequest)
  asked = true
}

function onRequest(message: unknown): void {
  // Not at once, which in some versions makes the channel skip its next subscriber.
  setImmediate(unsubscribe, REQUEST_START, onRequest)
  if (twins) return
  // Twice, since a shape depends on the order in which names and symbols were added, and an object lists its names first.
  follow(message as Exchange)
  after(SECOND_LOOK, () => follow(message as Exchange))
}

function follow(real: Exchange): void {
  // It fails where the app has changed Node's classes. Requests are then as fast as without a launcher.
  attempt(() => {
    twins ??= blankExchange()
    for (const key of ['socket', 'request', 'response'] as const) mirror(twins[key], real[key])
  })
}

function blankExchange(): Exchange {
  const http = builtin('http')
  const socket = new Socket()
  const request = new http.IncomingMessage(socket)
  return { socket, request, response: new http.ServerResponse(request) }
}

/** Gives `twin` the properties that only `real` has, without their values. */
function mirror(twin: object, real: object): void {
  for (const key of Reflect.ownKeys(real)) {
    const found = Object.getOwnPropertyDescriptor(real, key) ?? {}
    if (Object.hasOwn(twin, key)) {
      if (PARTS.includes(key)) mirror(Reflect.get(twin, key), found.value)
    } else if ('value' in found) {
      Reflect.defineProperty(twin, key, { ...found, value: typeof found.value === 'number' ? 0 : null })
    }
  }
}
