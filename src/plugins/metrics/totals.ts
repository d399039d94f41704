// Runs in the master: the app's own metrics over all workers, past and present.
import type { Family } from './app'
import { labelsOf, MOST_SERIES, TOO_MANY } from './app'

interface Series {
  /** What workers have counted in all. Unused for a gauge. */
  total: number
  /** The last value of each live worker. */
  last: Map<number, number>
}

interface Kept extends Omit<Family, 'groups'> {
  /** Its type and buckets, and the worker that brought them. */
  shape: string
  since: number
  /** By the line's name and labels. */
  series: Map<string, Series>
}

const AGGREGATORS: Record<string, (values: number[]) => number | undefined> = {
  sum: (values) => values.reduce((sum, value) => sum + value, 0),
  average: (values) => values.reduce((sum, value) => sum + value, 0) / values.length,
  min: (values) => Math.min(...values),
  max: (values) => Math.max(...values),
  first: (values) => values[0],
  omit: () => undefined,
}

export class Totals {
  private readonly families = new Map<string, Kept>()

  constructor(private readonly warn: (message: string) => void) {}

  note(worker: number, families: Family[]): void {
    this.forget(worker, 'gauge')
    let room = MOST_SERIES - [...this.families.values()].reduce((sum, { series }) => sum + series.size, 0)
    for (const { groups, ...about } of families) {
      const kept = this.familyFor(worker, about, groups)
      if (!kept) continue
      for (const group of groups) {
        const keys = group.map(({ metricName, labels }) => (metricName ?? about.name) + labelsOf(labels))
        const added = keys.filter((key) => !kept.series.has(key))
        if (added.length > room) this.warn(TOO_MANY)
        if (added.length > room) continue
        room -= added.length
        for (const key of added) kept.series.set(key, { total: 0, last: new Map() })
        const rows = keys.map((key, at) => ({
          key,
          series: kept.series.get(key) as Series,
          value: Number(group[at]?.value),
        }))
        // The app has reset it, and counts from nothing again. Only a sum can fall otherwise.
        const wasReset = rows.some(
          ({ key, series, value }) => !key.startsWith(`${about.name}_sum`) && value < (series.last.get(worker) ?? 0),
        )
        for (const { series, value } of rows) {
          series.total += value - (wasReset ? 0 : (series.last.get(worker) ?? 0))
          series.last.set(worker, value)
        }
      }
    }
  }

  /** What a worker has counted stays. Its gauges go. */
  forget(worker: number, onlyType?: string): void {
    for (const { type, series } of this.families.values()) {
      if (onlyType && type !== onlyType) continue
      for (const [key, { last }] of series)
        if (last.delete(worker) && type === 'gauge' && last.size === 0) series.delete(key)
    }
  }

  /** In Prometheus's text format. */
  text(): string {
    const lines = [...this.families.values()].flatMap(({ name, help, type, aggregator = 'sum', series }) => {
      const samples = [...series].flatMap(([key, { total, last }]) => {
        const value = type === 'gauge' ? AGGREGATORS[aggregator]?.([...last.values()]) : total
        return value === undefined ? [] : `${key} ${String(value).replace('Infinity', value > 0 ? '+Inf' : 'Inf')}`
      })
      const escaped = help.replaceAll('\\', '\\\\').replaceAll('\n', '\\n')
      return samples.length === 0 ? [] : [`# HELP ${name} ${escaped}`, `# TYPE ${name} ${type}`, ...samples]
    })
    return lines.map((line) => `${line}\n`).join('')
  }

  /** New code that changes a metric's type or buckets begins it anew, and older workers' figures are passed over. */
  private familyFor(worker: number, about: Omit<Family, 'groups'>, [group]: Family['groups']): Kept | undefined {
    if (about.name.startsWith('thronged_'))
      this.warn(`the app's metric ${about.name} is left out, since thronged_ names are taken`)
    if (!group || about.name.startsWith('thronged_')) return undefined
    const shape = `${about.type} ${about.type === 'histogram' ? group.map(({ labels }) => labels.le) : ''}`
    const kept = this.families.get(about.name)
    if (kept?.shape === shape) return Object.assign(kept, { since: Math.max(kept.since, worker) })
    if (kept ? worker < kept.since : this.families.size >= MOST_SERIES) return undefined
    this.families.set(about.name, { ...about, shape, since: worker, series: new Map() })
    return this.families.get(about.name)
  }
}
