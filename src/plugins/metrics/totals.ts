// Runs in the master: the app's own metrics over all workers, past and present.
import { type Family, labelsOf, MOST_SERIES, TOO_MANY } from './app'

type Samples = Family['groups'][number]

interface Series {
  /** What workers have counted in all. Unused for a gauge. */
  total: number
  /** The last value of each live worker. */
  last: Map<number, number>
}

/** The series of one metric that share their labels, such as a histogram's buckets. They come and go together. */
interface Group {
  metric: Metric
  key: string
  /** By the line's name and labels. */
  series: Map<string, Series>
  /** The live workers whose latest report had this group. */
  reporters: Set<number>
}

interface Metric extends Omit<Family, 'groups'> {
  /** Its type and buckets. */
  shape: string
  /** The newest worker that has reported it in that shape. */
  newestWorker: number
  groups: Map<string, Group>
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
  private readonly metrics = new Map<string, Metric>()
  /** The groups that no live worker reports, oldest first. They stay until their room is needed. */
  private readonly stale = new Set<Group>()
  private seriesCount = 0

  constructor(private readonly warn: (message: string) => void) {}

  /** Takes a worker's report, which has all of its metrics. */
  note(worker: number, families: Family[]): void {
    const reported = new Set<Group>()
    const unknown: [Metric, Samples][] = []
    for (const family of families) {
      const metric = this.metricFor(worker, family)
      if (!metric) continue
      for (const samples of family.groups) {
        const group = metric.groups.get(keyOf(metric, samples))
        if (group) reported.add(this.count(group, worker, samples))
        else unknown.push([metric, samples])
      }
    }
    for (const group of this.groups()) if (!reported.has(group)) this.dropReporter(group, worker)
    // Last, since only now is it known which groups are stale.
    for (const [metric, samples] of unknown) {
      if (this.makeRoom(samples.length)) this.count(this.add(metric, samples), worker, samples)
      else this.warn(TOO_MANY)
    }
    for (const { name, groups } of this.metrics.values()) if (groups.size === 0) this.metrics.delete(name)
  }

  /** For a worker that has exited. What it has counted stays, and its gauges go. */
  forget(worker: number): void {
    for (const group of this.groups()) {
      this.dropReporter(group, worker)
      for (const { last } of group.series.values()) last.delete(worker)
    }
  }

  /** In Prometheus's text format. */
  text(): string {
    const lines = [...this.metrics.values()].flatMap(({ name, help, type, aggregator = 'sum', groups }) => {
      const series = [...groups.values()].flatMap((group) => [...group.series])
      const samples = series.flatMap(([key, { total, last }]) => {
        const value = type === 'gauge' ? AGGREGATORS[aggregator]?.([...last.values()]) : total
        return value === undefined ? [] : `${key} ${String(value).replace('Infinity', value > 0 ? '+Inf' : 'Inf')}`
      })
      const escaped = help.replaceAll('\\', '\\\\').replaceAll('\n', '\\n')
      return samples.length === 0 ? [] : [`# HELP ${name} ${escaped}`, `# TYPE ${name} ${type}`, ...samples]
    })
    return lines.map((line) => `${line}\n`).join('')
  }

  private groups(): Group[] {
    return [...this.metrics.values()].flatMap(({ groups }) => [...groups.values()])
  }

  /** New code that changes a metric's type or buckets begins it anew, and older workers' figures are ignored. */
  private metricFor(worker: number, { groups: [samples], ...about }: Family): Metric | undefined {
    if (about.name.startsWith('thronged_')) {
      this.warn(`the app's metric ${about.name} is left out, since thronged_ names are taken`)
      return undefined
    }
    if (!samples) return undefined
    const shape = `${about.type} ${about.type === 'histogram' ? samples.map(({ labels }) => labels.le) : ''}`
    const known = this.metrics.get(about.name)
    if (known?.shape === shape) return Object.assign(known, { newestWorker: Math.max(known.newestWorker, worker) })
    if (known && worker < known.newestWorker) return undefined
    for (const group of known?.groups.values() ?? []) this.remove(group)
    const metric = { ...about, shape, newestWorker: worker, groups: new Map() }
    this.metrics.set(about.name, metric)
    return metric
  }

  private count(group: Group, worker: number, samples: Samples): Group {
    const rows = samples.flatMap((sample) => {
      const series = group.series.get(lineOf(group.metric, sample))
      return series
        ? { series, value: Number(sample.value), isSum: sample.metricName === `${group.metric.name}_sum` }
        : []
    })
    // A count that falls has been reset by the app, and starts from 0 again. A sum may fall by a negative observation.
    const wasReset = rows.some(({ series, value, isSum }) => !isSum && value < (series.last.get(worker) ?? 0))
    for (const { series, value } of rows) {
      series.total += value - (wasReset ? 0 : (series.last.get(worker) ?? 0))
      series.last.set(worker, value)
    }
    group.reporters.add(worker)
    this.stale.delete(group)
    return group
  }

  private dropReporter(group: Group, worker: number): void {
    if (!group.reporters.delete(worker)) return
    const isGauge = group.metric.type === 'gauge'
    if (isGauge) for (const { last } of group.series.values()) last.delete(worker)
    if (group.reporters.size > 0) return
    if (isGauge) this.remove(group)
    else this.stale.add(group)
  }

  /** Removes stale groups until `count` more series fit, and returns whether they do. */
  private makeRoom(count: number): boolean {
    for (const group of this.stale) {
      if (this.seriesCount + count <= MOST_SERIES) break
      this.remove(group)
    }
    return this.seriesCount + count <= MOST_SERIES
  }

  private add(metric: Metric, samples: Samples): Group {
    const series = new Map(samples.map((sample) => [lineOf(metric, sample), { total: 0, last: new Map() }]))
    const group = { metric, key: keyOf(metric, samples), series, reporters: new Set<number>() }
    metric.groups.set(group.key, group)
    this.seriesCount += series.size
    return group
  }

  private remove(group: Group): void {
    group.metric.groups.delete(group.key)
    this.stale.delete(group)
    this.seriesCount -= group.series.size
  }
}

function lineOf({ name }: Metric, { metricName, labels }: Samples[number]): string {
  return (metricName ?? name) + labelsOf(labels)
}

function keyOf(metric: Metric, [first]: Samples): string {
  return first ? lineOf(metric, first) : ''
}
