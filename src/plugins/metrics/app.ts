// Runs in a worker: sends the app's own prom-client metrics to the master.
import type { Self } from '../../contract'
import { textOf } from '../../kit/log'
import { loadPromClient } from './client'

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

/** Returns what sends the default registry's figures, unless the last are still on their way. */
export function appReporter(self: Self): () => Promise<void> {
  const channel = self.channel<never, Family[]>(APP_CHANNEL)
  let sending: Promise<void> | undefined
  const send = async (): Promise<void> => {
    const families: Family[] = []
    let room = MOST_SERIES
    for (const { name, help, type, aggregator, values } of await loadPromClient().register.getMetricsAsJSON()) {
      const groups = new Map<string, Sample[]>()
      for (const { labels, value, metricName } of values as (Omit<Sample, 'value'> & { value: number })[]) {
        // Quantiles of several workers cannot be joined.
        if (String(type) === 'summary' && !metricName) continue
        const key = labelsOf(String(type) === 'histogram' ? { ...labels, le: '' } : labels)
        groups.set(key, [...(groups.get(key) ?? []), { metricName, labels, value: String(value) }])
      }
      const kept = [...groups.values()].filter((group) => {
        room -= group.length
        return room >= 0
      })
      families.push({ name, help, type: String(type), aggregator, groups: kept })
    }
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

export function labelsOf(labels: Sample['labels']): string {
  const pairs = Object.entries(labels).filter(([, value]) => value !== undefined && value !== null)
  const text = pairs.map(
    ([name, value]) => `${name}="${String(value).replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`,
  )
  return text.length === 0 ? '' : `{${text.sort().join(',')}}`
}
