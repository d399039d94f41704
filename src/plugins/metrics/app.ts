// Runs in a worker: sends the app's own prom-client metrics to the master.
import type { Self } from '../../contract'
import { textOf } from '../../kit/log'
import { onAnswered } from '../../kit/requests'
import { loadClients } from './client'

export const APP_CHANNEL = 'metrics.app'
/** Lines of samples, over all of the app's metrics. */
export const MOST_SERIES = 10_000

interface Sample {
  /** The metric's name with a suffix such as `_bucket`, where it has one. */
  metricName?: string | undefined
  labels: Record<string, string | number>
  /** As text, since JSON has no Infinity and no NaN. */
  value: string
}

export interface Family {
  name: string
  help: string
  type: string
  aggregator?: string
  /** A counter's or a gauge's sample, or all those of a histogram or summary that share their labels. */
  groups: Sample[][]
}

export const TOO_MANY = `the app's metrics have more than ${MOST_SERIES} series, and the rest are left out; use fewer label values`

type Registry = import('prom-client').Registry
type Metric = Awaited<ReturnType<Registry['getMetricsAsJSON']>>[number]

/** Returns a function that sends the default registries' figures, unless the last are still on their way. */
export function appReporter(self: Self): () => Promise<void> {
  const channel = self.channel<never, Family[]>(APP_CHANNEL)
  let registries: Set<Registry> | undefined
  let sending: Promise<void> | undefined
  let hasAnswered = false
  onAnswered(self, () => {
    hasAnswered = true
  })

  async function readMetrics(): Promise<Metric[]> {
    // Not before the app has run, which may have to set up instrumentation first.
    registries ??= new Set(loadClients().map(({ register }) => register))
    const byName = new Map<string, Metric>()
    for (const registry of registries) {
      for (const metric of await registry.getMetricsAsJSON()) {
        if (!byName.has(metric.name)) byName.set(metric.name, metric)
        else
          self.log.once(`the app's metric ${metric.name} is in both client packages, and only prom-client's is served`)
      }
    }
    return [...byName.values()]
  }

  async function send(): Promise<void> {
    // By its first answer, an app has most likely defined its metrics.
    const expectsMetrics = hasAnswered
    const metrics = await readMetrics()
    if (metrics.length === 0 && expectsMetrics)
      self.log.once("metrics app has found no metrics so far; it reads only the client package's default registry")
    let room = MOST_SERIES
    const families = metrics.map((metric): Family => {
      const groups = groupsOf(metric).filter((group) => {
        room -= group.length
        return room >= 0
      })
      return { name: metric.name, help: metric.help, type: String(metric.type), aggregator: metric.aggregator, groups }
    })
    if (room < 0) self.log.once(TOO_MANY)
    await channel.send(families)
  }

  return () => {
    sending ??= send()
      .catch((error) => self.log.once(`the app's metrics cannot be read: ${textOf(error)}`))
      .finally(() => {
        sending = undefined
      })
    return sending
  }
}

function groupsOf({ type, values }: Metric): Sample[][] {
  const groups = new Map<string, Sample[]>()
  // @prometheus-io/client leaves `labels` out of a summary that has none.
  for (const { labels = {}, value, metricName } of values as (Partial<Omit<Sample, 'value'>> & { value: number })[]) {
    // Quantiles of several workers cannot be joined.
    if (String(type) === 'summary' && !metricName) continue
    const key = labelsOf(String(type) === 'histogram' ? { ...labels, le: '' } : labels)
    groups.set(key, [...(groups.get(key) ?? []), { metricName, labels, value: String(value) }])
  }
  return [...groups.values()]
}

export function labelsOf(labels: Sample['labels']): string {
  const pairs = Object.entries(labels).filter(([, value]) => value !== undefined && value !== null)
  const text = pairs.map(
    ([name, value]) => `${name}="${String(value).replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`,
  )
  return text.length === 0 ? '' : `{${text.sort().join(',')}}`
}
