import type { Duration, Plugin } from '../../contract'
import { optionsOf } from '../../kit/known-options'
import { modulePath } from '../../kit/modules'
import { flag, invalid, port, positiveDuration, text } from '../../kit/readers'
import { collect } from './master'
import type { Adaptor, MetricsSettings } from './protocol'
import { recordMetrics } from './worker'

export type { Adaptor, MetricsMessage } from './protocol'

export interface MetricsOptions {
  /** A function `(pid, message)` that runs in the master, or the path of a module that exports one. */
  adaptor?: Adaptor | string | undefined
  /** Time between a worker's memory reports. Default: `'2s'`. */
  poll?: Duration | undefined
  /** Whether the workers' console output goes to the adaptor instead of the terminal. Default: `false`. */
  console?: boolean | undefined
  /** A port on which the master serves Prometheus text at `/metrics`. Needs `prom-client` or `@prometheus-io/client`. */
  port?: number | string | undefined
  /** Default: `'127.0.0.1'`. */
  host?: string | undefined
  /** Whether `/metrics` has the app's own prom-client metrics too, over all workers. Default: `false`. */
  app?: boolean | undefined
}

/** Reports memory, requests, errors and console output to an adaptor, and serves Prometheus metrics. */
export function metrics(options: MetricsOptions): Plugin {
  const given = optionsOf('metrics', options, ['adaptor', 'poll', 'console', 'port', 'host', 'app'])
  const settings: MetricsSettings = {
    adaptor: typeof given.adaptor === 'function' ? given.adaptor : modulePath('metrics adaptor', given.adaptor),
    poll: positiveDuration('metrics poll', given.poll) ?? 2000,
    console: flag('metrics console', given.console) ?? false,
    port: port('metrics port', given.port),
    host: text('metrics host', given.host) ?? '127.0.0.1',
    app: flag('metrics app', given.app) ?? false,
  }
  if (settings.app && settings.port === undefined) throw invalid('metrics port', 'given with app: true', given.port)
  if (!settings.adaptor && (settings.port === undefined || settings.console)) {
    throw invalid(
      'metrics adaptor',
      settings.console ? 'given with console: true' : 'given, unless port is',
      given.adaptor,
    )
  }
  return {
    name: 'metrics',
    master(cluster) {
      if (settings.port === undefined && text('metrics host', given.host))
        cluster.log.warn('metrics host does nothing without a port')
      return collect(cluster, settings)
    },
    worker: (self) => recordMetrics(self, settings),
  }
}
