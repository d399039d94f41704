import type { Duration, Plugin } from '../../contract'
import { withGuards } from '../../kit/guards'
import { optionsOf } from '../../kit/known-options'
import { modulePath } from '../../kit/modules'
import { flag, invalid, port, positiveDuration, text } from '../../kit/readers'
import { collect } from './master'
import type { Adaptor, MetricsSettings } from './protocol'
import { recordMetrics } from './worker'

export type { Adaptor, MetricsMessage } from './protocol'

export interface MetricsOptions {
  /**
   * A function `(pid, message)` that runs in the master, or the path of a module that exports one. 16 MB of messages
   * can wait for a slow one, and at a stop it gets 0.9 s. The rest are dropped, with a warning.
   */
  adaptor?: Adaptor | string | undefined
  /** Time between a worker's memory reports. Default: `'2s'`. */
  poll?: Duration | undefined
  /** Whether the workers' console output goes to the adaptor instead of the terminal. Default: `false`. */
  console?: boolean | undefined
  /** A port on which the master serves Prometheus text at `/metrics`. Needs `prom-client` or `@prometheus-io/client`. */
  port?: number | string | undefined
  /** Default: `'127.0.0.1'`. */
  host?: string | undefined
  /**
   * Whether `/metrics` has the app's own metrics too, from the default registry of either package. Counters and
   * histograms are summed over past and present workers, and start anew when their type or buckets change. Gauges are
   * summed over the live workers, unless they have another `aggregator`. Summaries lose their quantiles. Past 10,000
   * series, those that no live worker reports are dropped first. Default: `false`.
   */
  app?: boolean | undefined
}

/**
 * Reports memory, requests, errors and console output to an adaptor, and serves Prometheus metrics:
 * - `thronged_workers`, `thronged_restarts_total`, `thronged_requests_total` and the histogram
 *   `thronged_request_duration_seconds`;
 * - for each `slot`, `thronged_resident_memory_bytes`, `thronged_heap_used_bytes` and
 *   `thronged_event_loop_delay_seconds`;
 * - `thronged_dropped_records_total`, the messages that the adaptor has missed.
 */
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
  const guards = { port: settings.port, host: settings.host }
  return withGuards(guards, {
    name: 'metrics',
    master(cluster) {
      if (settings.port === undefined && text('metrics host', given.host))
        cluster.log.warn('metrics host does nothing without a port')
      return collect(cluster, settings)
    },
    worker: (self) => recordMetrics(self, settings),
  })
}
