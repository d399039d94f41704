// Reads the command line.
import { existsSync, statSync } from 'node:fs'
import { resolve } from 'node:path'
import { inspect, parseArgs } from 'node:util'
import type { LogLevel } from '../contract'
import { unknownKeys } from '../kit/known-options'
import { LEVELS } from '../kit/log'
import { modulePath } from '../kit/modules'
import { bytes, duration, integer, invalid, oneOf, port, positiveDuration, text } from '../kit/readers'

export const USAGE = `Usage: thronged [options] [file] [-- arguments for the app]

Runs an app in a cluster. The file defaults to package.json's main, else app.js,
server.js or index.js. If it exports a server or a request handler, thronged
listens for it. Send SIGUSR2 to reload.

  -p, --port <port>          port to listen on (PORT, else 8080)
      --addr, --address <ip> address to listen on (every interface)
  -c, --cpus <count>         number of workers (WEB_CONCURRENCY, else the CPUs)
      --grace <time>         time from the stop signal to SIGKILL (5s)
      --lifetime <time>      minimum time for which workers are reforked (for ever)
      --watch                reload when files change
      --root <folder>        serve a folder of pages and files instead of a file
      --max-memory <size>    replace a worker that grows past this, such as 450MB
      --health-port <port>   serve /live and /ready
      --metrics-port <port>  serve Prometheus text at /metrics, on loopback
  -a, --adaptor <file>       send metrics and console output to this module
      --poll <time>          time between memory reports (2s)
      --no-guard             let an error in a request crash its worker
      --log-level <level>    debug, info, warn, error or silent (warn)
  -h, --help                 show this
  -v, --version              show the version`

const FLAGS = {
  port: { type: 'string', short: 'p' },
  addr: { type: 'string' },
  address: { type: 'string' },
  cpus: { type: 'string', short: 'c' },
  grace: { type: 'string' },
  lifetime: { type: 'string' },
  watch: { type: 'boolean' },
  root: { type: 'string' },
  'max-memory': { type: 'string' },
  'health-port': { type: 'string' },
  'metrics-port': { type: 'string' },
  adaptor: { type: 'string', short: 'a' },
  poll: { type: 'string' },
  'no-guard': { type: 'boolean' },
  'log-level': { type: 'string' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
} as const

export interface Command {
  app: { file: string } | { root: string }
  appArgs: string[]
  port: number | undefined
  host: string | undefined
  count: number | undefined
  grace: number | undefined
  lifetime: number | undefined
  watch: boolean
  guard: boolean
  maxMemory: number | undefined
  healthPort: number | undefined
  metricsPort: number | undefined
  adaptor: string | undefined
  poll: number | undefined
  logLevel: LogLevel | 'silent' | undefined
}

export function readCommand(argv: string[]): Command | 'help' | 'version' {
  const end = argv.includes('--') ? argv.indexOf('--') : argv.length
  // Not strict, since its errors run to several lines and suggest no flag.
  const { values, positionals, tokens } = parseArgs({
    args: argv.slice(0, end),
    options: FLAGS,
    strict: false,
    tokens: true,
  })
  for (const token of tokens) if (token.kind === 'option') checkFlag(token)
  if (values.help) return 'help'
  if (values.version) return 'version'
  if (positionals.length > 1) throw invalid('the file', "one, with the app's own arguments after --", positionals)
  return {
    appArgs: argv.slice(end + 1),
    port: port('--port', values.port),
    host: text('--address', values.address ?? values.addr),
    count: integer('--cpus', values.cpus, 1, 1024),
    grace: duration('--grace', values.grace),
    lifetime: duration('--lifetime', values.lifetime),
    watch: values.watch === true,
    guard: values['no-guard'] !== true,
    maxMemory: bytes('--max-memory', values['max-memory']),
    healthPort: port('--health-port', values['health-port']),
    metricsPort: port('--metrics-port', values['metrics-port']),
    adaptor: modulePath('--adaptor', values.adaptor),
    poll: positiveDuration('--poll', values.poll),
    logLevel: oneOf('--log-level', values['log-level'], [...LEVELS, 'silent']),
    app: readApp(text('the file', positionals[0]), text('--root', values.root)),
  }
}

function checkFlag({ name, rawName, value }: { name: string; rawName: string; value?: string | undefined }): void {
  const [unknown] = unknownKeys({ [name]: true }, Object.keys(FLAGS), '--')
  if (unknown)
    throw new Error(
      `thronged: ${rawName.startsWith('--') ? unknown : `unknown option ${inspect(rawName)}; see --help`}`,
    )
  const takesValue = FLAGS[name as keyof typeof FLAGS].type === 'string'
  if (takesValue && (value === undefined || /^-\D/.test(value)))
    throw new Error(`thronged: ${rawName} needs a value; see --help`)
  if (!takesValue && value !== undefined) throw new Error(`thronged: ${rawName} takes no value; see --help`)
}

function readApp(file: string | undefined, root: string | undefined): Command['app'] {
  if (root === undefined) return { file: findFile(file) }
  if (file !== undefined) throw new Error('thronged: give a file or --root, not both')
  if (!statSync(root, { throwIfNoEntry: false })?.isDirectory()) throw invalid('--root', 'a folder', root)
  return { root }
}

function findFile(typed: string | undefined): string {
  const main = typed ?? mainOfPackage()
  // `npm init` writes a main whether or not that file ever exists, so the usual names are tried after it.
  for (const candidate of typed ? [typed] : [main ?? [], 'app.js', 'server.js', 'index.js'].flat()) {
    try {
      return require.resolve(resolve(candidate))
    } catch {}
  }
  if (main !== undefined) throw invalid(typed ? 'the file' : "package.json's main", 'a file that exists', main)
  throw new Error('thronged: found no main in package.json, nor app.js, server.js or index.js; name the file to run')
}

function mainOfPackage(): string | undefined {
  try {
    return existsSync('package.json') ? text("package.json's main", require(resolve('package.json')).main) : undefined
  } catch (error) {
    throw new Error(`thronged: package.json cannot be read: ${(error as Error).message}`)
  }
}
