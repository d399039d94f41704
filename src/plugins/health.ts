import type { Duration, Plugin } from '../contract'
import { after } from '../kit/clock'
import { serveEndpoint } from '../kit/endpoint'
import { withGuards } from '../kit/guards'
import { optionsOf } from '../kit/known-options'
import { duration, invalid, missingUnit, port, text } from '../kit/readers'
import { respondWith } from '../kit/respond'

export interface HealthOptions {
  /** The port for `/live` and `/ready`, which must not be the app's. */
  port: number | string | undefined
  /** Default: every interface, since probes come from outside. */
  host?: string | undefined
  /** Time for which the workers keep serving after SIGTERM, with `/ready` at 503. Default: `0`. */
  delay?: Duration | undefined
}

/** Serves `/live` and `/ready` from the master, for Kubernetes and load balancers. */
export function health(options: HealthOptions): Plugin {
  const given = optionsOf('health', options, ['port', 'host', 'delay'])
  const ownPort = port('health port', given.port)
  if (ownPort === undefined) throw invalid('health port', 'a port of its own, such as 9000', given.port)
  const address = { port: ownPort, host: text('health host', given.host) }
  const delay = duration('health delay', given.delay) ?? 0
  const guards = { port: ownPort, host: given.host, delay }
  return withGuards(guards, {
    name: 'health',
    async master(cluster) {
      for (const warning of missingUnit('health delay', given.delay, 100)) cluster.log.warn(warning)
      let started = false
      let stopping = false
      cluster.on('started', () => {
        started = true
      })
      cluster.on('stopping', () => {
        stopping = true
      })
      if (delay > 0) {
        cluster.beforeStop((signal) => {
          stopping = true
          // Ctrl-C comes from a person, and no load balancer knows a cluster that never started.
          if (signal === 'SIGINT' || !started) return undefined
          return new Promise<void>((resolve) => after(delay, resolve))
        })
      }
      const isReady = (): boolean => started && !stopping && cluster.isServing()
      await serveEndpoint(cluster, 'health', address, {
        '/live': (response) => respondWith(response, 200),
        // After the rest of this poll, which may hold a worker's exit.
        '/ready': (response) => void setImmediate(() => respondWith(response, isReady() ? 200 : 503)),
      })
    },
  })
}
