// Loads prom-client, which is also published as @prometheus-io/client. Each name has a default registry of its own.
import { peerError } from '../../kit/modules'

type Client = typeof import('prom-client')

/** Those of the two that are installed. Throws if neither is. */
export function loadClients(): [Client, ...Client[]] {
  const clients: Client[] = []
  const errors: unknown[] = []
  // Each is named in a `try` of its own, so that a bundler takes it if it is there.
  try {
    clients.push(require('prom-client'))
  } catch (error) {
    errors.push(error)
  }
  try {
    clients.push(require('@prometheus-io/client'))
  } catch (error) {
    errors.push(error)
  }
  const [first, ...others] = clients
  if (first) return [first, ...others]
  const isNewNameBroken = !/Cannot find (module|package) '@prometheus-io\/client'/.test(String(errors[1]))
  throw isNewNameBroken
    ? peerError('@prometheus-io/client', 'a metrics port', errors[1])
    : peerError('prom-client', 'a metrics port', errors[0])
}
