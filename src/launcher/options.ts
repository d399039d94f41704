// Reads the call and the options that both sides need.
import type { Log, MasterFunction, Plugin, WorkerFunction } from '../contract'
import { createLog, LEVELS } from '../kit/log'
import { modulePath } from '../kit/modules'
import { duration, given, invalid, logger, oneOf, reader, record, signalList, strings } from '../kit/readers'
import { logOutput } from '../node/output'

/** What both sides need. The master reads the options that only it needs from `options`. */
export interface Config {
  options: Record<string, unknown>
  /** Those that followed the worker function in the call. */
  unusedArguments: unknown[]
  worker: WorkerFunction | string
  master: MasterFunction | undefined
  grace: number
  signals: NodeJS.Signals[]
  /** What a worker is told when no signal caused its stop. */
  stopSignal: NodeJS.Signals
  handlers: 'auto' | 'first' | 'last'
  args: string[] | undefined
  execArgv: string[] | undefined
  log: Log
  plugins: Plugin[]
}

const masterFunction = reader('a function', (value) =>
  typeof value === 'function' ? (value as MasterFunction) : undefined,
)

export function readOptions(args: unknown[]): Config {
  const [options, ...unusedArguments] = fromCallShape(args)
  const worker = given(options.worker || options.start)
  const isFile = typeof worker === 'string' || worker instanceof URL
  if (typeof worker !== 'function' && !isFile) throw new Error('Start function required')
  const signals = signalList('signals', options.signals) ?? ['SIGTERM', 'SIGINT']
  const logLevel = oneOf('logLevel', options.logLevel, [...LEVELS, 'silent']) ?? 'warn'
  return {
    options,
    unusedArguments,
    worker: isFile ? (modulePath('worker', worker) as string) : (worker as WorkerFunction),
    master: masterFunction('master', options.master),
    grace: duration('grace', options.grace) ?? 5000,
    signals,
    stopSignal: signals.includes('SIGTERM') ? 'SIGTERM' : (signals[0] ?? 'SIGTERM'),
    handlers: oneOf('handlers', options.handlers, ['auto', 'first', 'last']) ?? 'auto',
    args: strings('args', options.args),
    execArgv: strings('execArgv', options.execArgv),
    // The console is taken now, before a plugin can redirect it.
    log: createLog(logger('logger', options.logger), logLevel, logOutput(console.error)),
    plugins: readPlugins(options.plugins ?? []),
  }
}

/** The options of any of the ways to call throng(), and then the arguments that are left over. */
function fromCallShape([first, second, ...rest]: unknown[]): [Record<string, unknown>, ...unknown[]] {
  if (typeof first === 'function') return [{ worker: first }, second, ...rest]
  if (typeof first !== 'object' || first === null) return [{ count: first, worker: second }, ...rest]
  const options = record('options', first) ?? {}
  return options.worker || options.start ? [options, second, ...rest] : [{ ...options, worker: second }, ...rest]
}

function readPlugins(plugins: unknown): Plugin[] {
  if (!Array.isArray(plugins)) throw invalid('plugins', 'a list such as [reload()]', plugins)
  const names = new Set<string>()
  for (const plugin of plugins as Plugin[]) {
    if (typeof plugin !== 'object' || typeof plugin?.name !== 'string') {
      throw invalid('each of plugins', 'a plugin, made by a call such as reload()', plugin)
    }
    if (names.has(plugin.name)) throw invalid('each of plugins', 'listed once', `${plugin.name} twice`)
    names.add(plugin.name)
  }
  return plugins
}
