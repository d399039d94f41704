import { existsSync, type Stats } from 'node:fs'
import { dirname, relative, resolve, sep } from 'node:path'
import type { Cluster, Context, Duration, Plugin } from '../contract'
import { advice } from '../kit/advice'
import { after, LONGEST_TIMER } from '../kit/clock'
import { globMatcher } from '../kit/glob'
import { optionsOf } from '../kit/known-options'
import { textOf } from '../kit/log'
import { fileOfModule, peerError } from '../kit/modules'
import { absolutePath } from '../kit/origin'
import { duration, invalid, listOf, positiveDuration, reader, text } from '../kit/readers'
import { type ReloadPlugin, reload } from './reload'

type Ignored = string | RegExp | ((path: string) => boolean)

export interface WatchOptions {
  /** Files and folders to watch. Default: the entry file's folder. */
  paths?: string | readonly string[] | undefined
  /**
   * What to ignore besides `node_modules`, logs, profiles, temporary files and hidden files other than `.env`: names,
   * paths, globs with `*`, `**` and `?`, RegExps, or functions of the absolute path.
   */
  ignore?: Ignored | readonly Ignored[] | undefined
  /** Time from the last change to the reload. Default: `'100ms'`. */
  delay?: Duration | undefined
  /** An interval, or `true` for 100 ms, to poll where the file system sends no events, as on some Docker mounts. */
  poll?: boolean | Duration | undefined
}

/** The part of chokidar that is used, so that these types do not depend on it. */
interface Chokidar {
  watch(paths: string[], options: object): NodeJS.EventEmitter & { close(): Promise<void> }
}

/**
 * Dependencies, logs, anything hidden but .env files, what editors write beside a file, and the profiles and snapshots
 * of throngctl and Node. `a.log.js` is no log.
 */
const ALWAYS_IGNORED =
  /(^|\/)(node_modules|logs?|\.(?!env(\.[^/]*)?$)[^/]*)(\/|$)|(\.(log(\.[^/]*)?(?<!\.[cm]?[jt]sx?)|pid|sw[opx]|tmp|(cpu|heap)profile|heapsnapshot)|~)$/

/**
 * Reloads when files change, with the options of `reload()` if that is listed too. Needs the package `chokidar`. An app
 * that is broken from the start waits for the fix, provided that its entry file parses.
 */
export function watch(options?: WatchOptions): Plugin {
  const given = optionsOf('watch', options, ['paths', 'ignore', 'delay', 'poll'])
  const paths = listOf('watch paths', given.paths, text).map(absolutePath)
  const tests = listOf('watch ignore', given.ignore, ignoreTest)
  const delay = duration('watch delay', given.delay) ?? 100
  const poll = /^\s*(false|true)\s*$/i.test(String(given.poll))
    ? /true/i.test(String(given.poll)) && 100
    : positiveDuration('watch poll', given.poll)
  return {
    name: 'watch',
    async master(cluster) {
      const roots = paths.length > 0 ? paths : [dirname(fileOfModule(process.argv[1] ?? '') ?? '.')]
      const missing = roots.find((root) => !existsSync(root))
      if (missing) throw invalid('each of watch paths', 'a file or folder that exists', missing)
      const ignored = (path: string, stats?: Stats): boolean => {
        if (stats?.isSocket() || stats?.isFIFO()) return true
        // Judged from the nearest root, so that a root inside a dot folder is still watched.
        const [inner = ''] = roots
          .map((root) => relative(root, path).replaceAll(sep, '/'))
          .filter((from) => !/^\.\.(\/|$)/.test(from))
          .sort((a, b) => a.length - b.length)
        return inner !== '' && (ALWAYS_IGNORED.test(inner) || tests.some((test) => test(resolve(path), inner)))
      }
      const interval = Math.min(poll || 100, LONGEST_TIMER)
      const polling = poll ? { usePolling: true, interval, binaryInterval: interval } : {}
      const watcher = (await loadChokidar()).watch(roots, {
        ignored,
        ignoreInitial: true,
        ...polling,
      })
      const reloader = await reloadOf(cluster)
      let cancel = (): void => {}
      watcher.on('all', (event: string, path: string) => {
        cluster.log.debug(`${event}: ${path}`)
        cancel()
        // The log has the reason if it fails.
        cancel = after(delay, () => reloader.now().catch(() => {}))
      })
      const remedy = poll ? '' : advice('; try poll: true', '; try CHOKIDAR_USEPOLLING=1')
      watcher.on('error', (error) => cluster.log.warn(`watch may miss changes (${textOf(error)})${remedy}`))
      cluster.on('stopping', () => cancel())
      cluster.onStop(() => watcher.close())
      cluster.neverGiveUp()
      // No change can fall between a worker's reading of the code and the start of the watch.
      await new Promise((ready) => watcher.once('ready', ready))
    },
    worker(self) {
      if (!listedReload(self)) reload().setUpWorker(self)
    },
  }
}

/** Imported, since it is an ES module, which not every package manager lets Node 20 require. */
async function loadChokidar(): Promise<Chokidar> {
  try {
    return (await import(/* webpackMode: 'eager' */ 'chokidar')) as Chokidar
  } catch (error) {
    throw peerError('chokidar', 'watch()', error)
  }
}

function listedReload({ plugins }: Context): ReloadPlugin | undefined {
  return plugins.find((plugin): plugin is ReloadPlugin => plugin.name === 'reload' && 'now' in plugin)
}

/** The `reload()` that is listed, so that its options apply and reloads merge, or else one without a signal. */
async function reloadOf(cluster: Cluster): Promise<ReloadPlugin> {
  const listed = listedReload(cluster)
  if (listed) return listed
  const own = reload({ signals: [] })
  await own.master?.(cluster)
  return own
}

const ignoreTest = reader<(absolute: string, inner: string) => boolean>(
  'a name, a glob, a RegExp or a function',
  (rule) => {
    if (typeof rule === 'function') return (absolute) => Boolean(rule(absolute))
    if (rule instanceof RegExp) return (absolute, inner) => inner.search(rule) >= 0 || absolute.search(rule) >= 0
    if (typeof rule !== 'string') return undefined
    const matches = globMatcher(rule)
    const path = absolutePath(rule)
    return (absolute, inner) => matches(inner) || `${absolute}${sep}`.startsWith(`${path}${sep}`)
  },
)
