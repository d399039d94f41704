// Reads the command line.
import { isIP } from 'node:net'
import type { Settings } from '../contract'
import { LEVELS } from '../kit/log'
import { modulePath } from '../kit/modules'
import {
  bytes,
  duration,
  integer,
  invalid,
  listOf,
  missingUnit,
  oneOf,
  port,
  positiveDuration,
  reader,
  signalList,
  signalNumber,
  text,
  variableName,
} from '../kit/readers'
import type { ReloadOptions } from '../plugins/reload'
import { hasFlagAfterPositional, readArgs } from './args'
import { type App, readApp } from './file'

export const USAGE = `Usage: thronged [options] [file] [-- arguments for the app]

Runs an app in a cluster. The file defaults to package.json's main, else app.js,
server.js or index.js. If it exports a server, a handler or an app and does not
listen, thronged listens for it. Reload with SIGUSR2 or: throngctl reload

The app
  -p, --port <port>          port to listen on (PORT, else 8080)
      --address, --host <ip> address to listen on (every interface)
      --listen, --no-listen  listen for what the file exports: at once, or never
      --root <folder>        serve a folder of pages and files instead of a file
      --import <module>      as Node's flag, for the workers, such as --import tsx
  -r, --require <module>     the same
      --env-file <file>      the same, and read again for each reload

The workers
  -c, --workers, --cpus <n>  number of workers (WEB_CONCURRENCY, else the CPUs)
      --grace <time>         time from the stop signal to SIGKILL (5s)
      --signals <names>      the signals that stop the cluster (SIGTERM,SIGINT)
      --lifetime <time>      minimum time for which workers are reforked (for ever)
      --ready-when <when>    auto, listening, started or ready (auto)
      --handlers <when>      when the app's signal handlers run: auto, first or last
      --keep-alive <time>    keep idle connections this long, or false (95s on Heroku)
      --slot-variable <name> the variable that holds the slot, or false (WORKER_ID)
      --heartbeat-timeout <time>
                             kill a worker that is blocked for this long (30s)
      --sticky               send each client address to one worker, for socket.io
      --max-memory <size>    replace a worker past this size, such as 450MB, or auto
      --no-guard             let an uncaught error crash its worker at once
      --no-stack             save the memory that showing a hung worker's stack costs

Reloading
      --check <path>         new code must answer this with 2xx before it serves
      --probation <time>     a crash this soon after a reload still abandons it (0)
      --surge <n>            most extra workers; with 0 the old one exits first (1)
      --reload-grace <time>  time for a retired worker to finish (as --grace)
      --reload-signal <name> the signal that reloads, or none (SIGUSR2)
      --watch                reload when files change

Looking on
      --health-port <port>   serve /live and /ready
      --metrics-port <port>  serve Prometheus text at /metrics
      --metrics-host <ip>    where that port listens (127.0.0.1)
  -a, --adaptor <file>       send metrics and console output to this module
      --poll <time>          time between memory reports (2s)
      --log-level <level>    debug, info, warn, error or silent (warn)
  -h, --help                 show this
  -v, --version              show the version`

const VALUE = { type: 'string' } as const
const SWITCH = { type: 'boolean' } as const
const VALUES = { type: 'string', multiple: true } as const
const FLAGS = {
  port: { ...VALUE, short: 'p' },
  addr: VALUES,
  address: VALUES,
  host: VALUES,
  listen: SWITCH,
  'no-listen': SWITCH,
  root: VALUE,
  import: VALUES,
  require: { ...VALUES, short: 'r' },
  'env-file': VALUES,
  cpus: { ...VALUE, short: 'c' },
  workers: VALUE,
  grace: VALUE,
  lifetime: VALUE,
  'ready-when': VALUE,
  handlers: VALUE,
  signals: VALUES,
  'keep-alive': VALUE,
  'slot-variable': VALUE,
  'heartbeat-timeout': VALUE,
  sticky: SWITCH,
  'max-memory': VALUE,
  'no-guard': SWITCH,
  'no-stack': SWITCH,
  check: VALUE,
  probation: VALUE,
  surge: VALUE,
  'reload-grace': VALUE,
  'reload-signal': VALUE,
  watch: SWITCH,
  'health-port': VALUE,
  'metrics-port': VALUE,
  'metrics-host': VALUE,
  adaptor: { ...VALUE, short: 'a' },
  poll: VALUE,
  'log-level': VALUE,
  help: { ...SWITCH, short: 'h' },
  version: { ...SWITCH, short: 'v' },
} as const

export interface Command {
  app: App
  appArgs: string[]
  port: number | undefined
  host: string | undefined
  /** Whether the command listens for what the file exports. Undefined where that is to be found out. */
  listen: boolean | undefined
  /** Those that go to throng() as they are. */
  settings: Settings
  /** Node's own, for the workers. */
  nodeFlags: string[]
  reload: Pick<ReloadOptions, 'check' | 'probation' | 'surge' | 'grace'>
  reloadSignals: NodeJS.Signals[]
  watch: boolean
  guard: boolean
  stack: boolean
  heartbeatTimeout: number | undefined
  sticky: boolean
  maxMemory: number | 'auto' | undefined
  healthPort: number | undefined
  metrics: { port: number | undefined; host: string | undefined; adaptor: string | undefined; poll: number | undefined }
  warnings: string[]
}

/** Splits a command line at `--`. */
export function splitArgs(argv: string[]): [own: string[], rest: string[]] {
  const end = argv.includes('--') ? argv.indexOf('--') : argv.length
  return [argv.slice(0, end), argv.slice(end)]
}

export function readCommand(argv: string[]): Command | 'help' | 'version' {
  const [own, rest] = splitArgs(argv)
  try {
    return readOwnArgs(own, rest)
  } catch (error) {
    const isAboutFlag = error instanceof Error && /^thronged: (unknown option|-)/.test(error.message)
    if (isAboutFlag && hasFlagAfterPositional(own, FLAGS)) error.message += "; the app's own flags go after --"
    throw error
  }
}

function readOwnArgs(own: string[], rest: string[]): Command | 'help' | 'version' {
  const { values, positionals } = readArgs(own, FLAGS)
  if (values.help) return 'help'
  if (values.version) return 'version'
  if (positionals.length > 1) throw invalid('the file', "one, with the app's own arguments after --", positionals)
  if (values.listen && values['no-listen']) throw new Error('thronged: give --listen or --no-listen, not both')
  if (values.root && values['no-listen']) throw new Error('thronged: --root has nothing that listens with --no-listen')
  if (values['metrics-host'] && !values['metrics-port'])
    throw new Error('thronged: --metrics-host needs --metrics-port')
  const nodeFlags = (['import', 'require', 'env-file'] as const).flatMap((name) =>
    listOf(`--${name}`, values[name], text).map((value) => `--${name}=${value}`),
  )
  const reloadSignals = readReloadSignal(values['reload-signal'])
  const probation = duration('--probation', values.probation)
  if (probation === Infinity) throw invalid('--probation', 'a duration that ends', values.probation)
  return {
    appArgs: rest.slice(1),
    port: port('--port', values.port),
    host: readHost('--address', [values.address, values.addr, values.host].flat()),
    listen: values.listen ? true : values['no-listen'] ? false : undefined,
    settings: {
      count: integer('--workers', values.workers, 1, 1024) ?? integer('--cpus', values.cpus, 1, 1024),
      grace: duration('--grace', values.grace),
      lifetime: duration('--lifetime', values.lifetime),
      readyWhen: oneOf('--ready-when', values['ready-when'], ['auto', 'listening', 'started', 'ready']),
      handlers: oneOf('--handlers', values.handlers, ['auto', 'first', 'last']),
      signals: readStopSignals(values.signals, reloadSignals),
      keepAlive: /^\s*false\s*$/i.test(`${values['keep-alive']}`)
        ? false
        : duration('--keep-alive', values['keep-alive']),
      slotVariable: variableName('--slot-variable', values['slot-variable']),
      logLevel: oneOf('--log-level', values['log-level'], [...LEVELS, 'silent']),
    },
    nodeFlags,
    reload: {
      check: readPath('--check', values.check),
      probation,
      surge: integer('--surge', values.surge, 0),
      grace: duration('--reload-grace', values['reload-grace']),
    },
    reloadSignals,
    watch: values.watch === true,
    guard: values['no-guard'] !== true,
    stack: values['no-stack'] !== true,
    heartbeatTimeout: positiveDuration('--heartbeat-timeout', values['heartbeat-timeout']),
    sticky: values.sticky === true,
    maxMemory: /^\s*auto\s*$/i.test(`${values['max-memory']}`) ? 'auto' : bytes('--max-memory', values['max-memory']),
    healthPort: port('--health-port', values['health-port']),
    metrics: {
      port: port('--metrics-port', values['metrics-port']),
      host: readHost('--metrics-host', [values['metrics-host']]),
      adaptor: modulePath('--adaptor', values.adaptor),
      poll: positiveDuration('--poll', values.poll),
    },
    warnings: [
      ...(['grace', 'lifetime', 'keep-alive', 'heartbeat-timeout', 'probation', 'reload-grace'] as const).flatMap(
        (name) => missingUnit(`--${name}`, values[name]),
      ),
      ...missingUnit('--poll', values.poll, 50),
      ...missingUnit('--max-memory', values['max-memory'], 2 ** 20, ['bytes', 'MB']),
      ...(['check', 'probation', 'surge', 'max-memory', 'health-port'] as const)
        .filter((name) => String(values[name]).trim() === '')
        .map((name) => `--${name} is empty, which counts as not set`),
      ...(values.poll && !values.adaptor && !values['metrics-port']
        ? ['--poll does nothing without --adaptor or --metrics-port']
        : []),
    ],
    app: readApp(text('the file', positionals[0]), text('--root', values.root)),
  }
}

const readPath = reader("a path such as '/health'", (path) => (String(path).startsWith('/') ? String(path) : undefined))

/** It may be all that keeps an app from the open network, so nothing doubtful is let through, not even an empty value. */
function readHost(name: string, typed: unknown[]): string | undefined {
  const hosts = typed.flatMap((one) =>
    one === undefined
      ? []
      : String(one)
          .trim()
          .replace(/^\[(.*)\]$/, '$1'),
  )
  const [host] = hosts
  if (new Set(hosts).size > 1) throw invalid(name, 'given once', hosts)
  if (host === undefined || isIP(host) || /^(?![\d.]+$)[\w.-]+$/.test(host)) return host
  throw invalid(name, 'an IP address or a host name with no port, such as 127.0.0.1', host)
}

/** Takes a signal as `kill` does, so that `-hup` is SIGHUP. */
function signalName(typed: string): string {
  return typed.toUpperCase().replace(/^-?(SIG)?/, 'SIG')
}

function readStopSignals(typed: unknown, reloadSignals: NodeJS.Signals[]): NodeJS.Signals[] | undefined {
  const names = listOf('--signals', typed, text).flatMap((list) => list.match(/[^\s,]+/g) ?? [])
  const signals = names.length > 0 ? signalList('--signals', names.map(signalName)) : undefined
  const shared = signals?.find((signal) => reloadSignals.includes(signal))
  if (shared)
    throw new Error(`thronged: --signals has ${shared}, which reloads; choose another --reload-signal, or none`)
  return signals
}

function readReloadSignal(typed: unknown): NodeJS.Signals[] {
  const written = text('--reload-signal', typed)
  const name = written && signalName(written)
  if (name === undefined) return process.platform === 'win32' ? [] : ['SIGUSR2']
  if (name === 'SIGNONE') return []
  if (signalNumber(name) && !/^SIG(KILL|STOP|TERM|INT)$/.test(name)) return [name as NodeJS.Signals]
  throw invalid('--reload-signal', 'none, or a signal that does not stop the cluster, such as SIGHUP', typed)
}
