// Turns a status, a list of clusters and a profile into text for people.
import type { Profiler } from 'node:inspector'
import { relative } from 'node:path'
import { oneLine } from '../../kit/log'
import type { Status } from '../../plugins/control/protocol'

/** The rest are in `--json`. */
const EVENTS_SHOWN = 10
const COLOURS = { green: 32, yellow: 33, red: 31, dim: 2 }
type Colour = keyof typeof COLOURS
const STATE_COLOURS: Record<string, Colour> = {
  ready: 'green',
  starting: 'yellow',
  stopping: 'yellow',
  hung: 'red',
  waiting: 'red',
  empty: 'red',
}

export function paint(colour: Colour | undefined, text: string, stream: NodeJS.WriteStream = process.stdout): string {
  return colour && stream.isTTY && stream.hasColors() ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m` : text
}

function table(rows: string[][]): string[] {
  const cells = rows.map((row) => row.map(oneLine))
  const widthOf = (column: number): number => Math.max(...cells.map((row) => row[column]?.length ?? 0))
  return cells.map((row, line) =>
    row
      .map((cell, column) => {
        const padded = column === row.length - 1 ? cell : cell.padEnd(widthOf(column))
        return paint(line === 0 ? 'dim' : Object.hasOwn(STATE_COLOURS, cell) ? STATE_COLOURS[cell] : undefined, padded)
      })
      .join('  '),
  )
}

/** A duration in its two largest units, such as `3h20m`. */
function showDuration(time: number): string {
  const seconds = Math.max(Math.floor(time / 1000), 0)
  const parts = [seconds / 86_400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(Math.floor)
  const first = seconds === 0 ? 3 : parts.findIndex(Boolean)
  return parts
    .map((part, unit) => `${part}${'dhms'[unit]}`)
    .slice(first, first + 2)
    .join('')
}

export function workerCount(count: number): string {
  return `${count} worker${count === 1 ? '' : 's'}`
}

/** How many slots have a ready worker. */
export function readySlots({ workers }: Status): number {
  return new Set(workers.filter(({ state }) => state === 'ready').map(({ slot }) => slot)).size
}

/** A row of `throngctl list`. What a master did not tell is null. */
export interface ListedCluster {
  pid: number
  folder: string | null
  /** Its entry file and its `worker` file. */
  files: string[]
  /** How many of the `count` slots have a ready worker. */
  workers: number | null
  count: number | null
  /** Milliseconds. */
  uptime: number | null
  socket: string
  /** Whose it is, if not this user's. */
  owner: string | null
}

export function showClusters(clusters: ListedCluster[]): string {
  if (clusters.length === 0) return 'no cluster runs'
  const sharesFolder = new Set(clusters.map(({ folder }) => folder)).size < clusters.length
  const rows = clusters.map(({ pid, folder, files, workers, count, uptime, owner }) => [
    String(pid),
    `${folder ?? '(no answer)'}${owner ? ` (${owner})` : ''}`,
    workers === count ? String(count ?? '-') : `${workers} of ${count}`,
    uptime === null ? '-' : showDuration(uptime),
    ...(sharesFolder ? [files.map((file) => relative(folder ?? '/', file)).join(', ') || '-'] : []),
  ])
  return table([['pid', 'folder', 'workers', 'uptime', ...(sharesFolder ? ['app'] : [])], ...rows]).join('\n')
}

/** The rows of the slots that no worker holds. A master of an earlier release tells only that they are empty. */
function emptyRows({ count, workers, slots }: Status): string[][] {
  return Array.from({ length: count }, (_, slot) => {
    const { state = 'empty', nextTry, restarts = '-' } = slots?.[slot] ?? {}
    const isHeld = !nextTry && workers.some((worker) => worker.slot === slot)
    const next = nextTry ? `next try in ${showDuration(nextTry - Date.now() + 999)}` : '-'
    return isHeld ? [] : [[String(slot), '-', state, next, String(restarts)]]
  }).flat()
}

export function showStatus(status: Status): string {
  const { pid, uptime, count, workers, events, lastCrash, lastReload } = status
  const known = (value: number | null, format: (value: number) => string): string =>
    value === null ? '-' : format(value)
  const percent = (share: number): string => `${Math.round(share * 100)}%`
  const ago = (at: number): string => `${showDuration(Date.now() - at)} ago`
  const rows = workers.map((worker) => [
    String(worker.slot),
    String(worker.pid),
    worker.state,
    showDuration(worker.uptime),
    String(worker.restarts),
    known(worker.memory, (bytes) => `${Math.round(bytes / 2 ** 20)} MB`),
    known(worker.cpu, percent),
    known(worker.eventLoop, percent),
    known(worker.connections, String),
    known(worker.requests, String),
    worker.release === null ? '-' : `#${worker.generation} ${worker.release}`,
  ])
  const eventRows = (events ?? [])
    .slice(-EVENTS_SHOWN)
    .map(({ at, slot, reason }) => [ago(at), String(slot ?? 'all'), reason])
  const reason = lastReload?.reason ? `: ${lastReload.reason}` : ''
  return [
    `master ${pid}, up ${showDuration(uptime)}, ${readySlots(status)} of ${workerCount(count)} ready`,
    '',
    ...table([
      ['slot', 'pid', 'state', 'uptime', 'restarts', 'memory', 'cpu', 'loop', 'connections', 'requests', 'release'],
      ...[...rows, ...emptyRows(status)].sort(([one], [other]) => Number(one) - Number(other)),
    ]),
    ...(eventRows.length > 0 ? ['', ...table([['when', 'slot', 'event'], ...eventRows])] : []),
    '',
    oneLine(
      `last crash:  ${lastCrash ? `${ago(lastCrash.at)}, worker ${lastCrash.id} (slot ${lastCrash.slot}) ${lastCrash.how}` : 'none'}`,
    ),
    oneLine(`last reload: ${lastReload ? `${ago(lastReload.at)}, ${lastReload.result}${reason}` : 'none'}`),
  ].join('\n')
}

/** The ten functions in which most samples fell, not counting what they called. */
export function showHottest({ nodes, samples = [] }: Profiler.Profile): string {
  const frames = new Map(nodes.map(({ id, callFrame }) => [id, callFrame]))
  const counts = new Map<string, number>()
  for (const id of samples) {
    const { functionName, url, lineNumber } = frames.get(id) ?? { functionName: '(root)', url: '', lineNumber: 0 }
    const place = url ? `${url.replace(/^file:\/\//, '')}:${lineNumber + 1}` : ''
    const key = JSON.stringify([functionName || '(anonymous)', place])
    if (!/^\((idle|program|root)\)$/.test(functionName)) counts.set(key, (counts.get(key) ?? 0) + 1)
  }
  if (counts.size === 0) return 'the worker was idle throughout'
  const hottest = [...counts].sort(([, one], [, other]) => other - one).slice(0, 10)
  const rows = hottest.map(([key, count]) => [`${((count / samples.length) * 100).toFixed(1)}%`, ...JSON.parse(key)])
  return table([['time', 'function', 'where'], ...rows]).join('\n')
}
