#!/usr/bin/env node
// The command. Master and workers both run this file, and only the workers load the app.
import nodeCluster from 'node:cluster'
import { isIP } from 'node:net'
import { dirname, join } from 'node:path'
import type { Cluster, Plugin, WorkerFunction } from '../contract'
import { readAddress } from '../http/address'
import { serve } from '../http/serve'
import throng from '../index.js'
import { markAsCommand } from '../kit/advice'
import { builtin } from '../kit/builtin'
import { readEnvFile, requireEnvFile, takeEnvFiles } from '../kit/env-files'
import { oneLine } from '../kit/log'
import { fileOfModule, nodeRequire } from '../kit/modules'
import { invalid } from '../kit/readers'
import { controlAt } from '../plugins/control'
import { guard } from '../plugins/guard'
import { heartbeat } from '../plugins/heartbeat'
import { reload } from '../plugins/reload'
import { runApp } from './app'
import { packageVersion } from './args'
import { printWhenStarted } from './banner'
import { followReleases } from './entry'
import { requireRunnable } from './file'
import { type Command, readCommand, splitArgs, USAGE } from './flags'
import { keepPortHistory } from './port-history'

async function main(): Promise<void> {
  markAsCommand()
  const command = readCommand(process.argv.slice(2))
  if (command === 'help') return console.log(USAGE)
  if (command === 'version') return console.log(packageVersion())
  // For an app that listens by itself.
  if (command.port !== undefined) process.env.PORT = String(command.port)
  const execArgv = [...process.execArgv, ...command.nodeFlags]
  if (nodeCluster.isPrimary) {
    await validate(command, execArgv)
    loadEnvFiles(command)
  }
  // Node reads --env-file even after the file's name, and so would undo what reload does with it.
  const [own, rest] = splitArgs(process.argv.slice(2))
  await throng({
    ...command.settings,
    execArgv,
    args: [...takeEnvFiles(own).rest, ...rest],
    plugins: pluginsFor(command),
    master: (cluster) => runMaster(cluster, command),
    worker: workerFor(command),
  })
}

/** Runs in the master alone, so that a mistake is reported once. */
async function validate({ app, port, host, nodeFlags }: Command, execArgv: string[]): Promise<void> {
  const address = readAddress(port)
  if (host && 'fd' in address)
    throw new Error("thronged: --address cannot change systemd's socket; set it in the socket unit")
  if (host && !isIP(host)) {
    await builtin('dns')
      .promises.lookup(host)
      .catch(() => {
        throw invalid('--address', 'an IP address, or a name that resolves', host)
      })
  }
  for (const { path } of takeEnvFiles(nodeFlags).files) requireEnvFile('--env-file', path)
  if ('file' in app) requireRunnable(app.file, execArgv)
}

/** As `node --env-file` would, but for the variables that would move control's socket to where throngctl does not look. */
function loadEnvFiles({ nodeFlags }: Command): void {
  const values = Object.assign({}, ...takeEnvFiles(nodeFlags).files.map(({ path }) => readEnvFile(path)))
  for (const name of Object.keys(values)) {
    if (!/^(TMPDIR|TMP|TEMP|RUNTIME_DIRECTORY)$/.test(name)) process.env[name] ??= values[name]
  }
}

function runMaster(cluster: Cluster, { app, warnings, reloadSignals }: Command): void {
  followReleases(cluster, app)
  for (const warning of warnings) cluster.log.warn(warning)
  keepPortHistory(cluster)
  printWhenStarted(cluster, reloadSignals[0])
}

interface Optional {
  'plugins/watch': typeof import('../plugins/watch')
  'plugins/recycle': typeof import('../plugins/recycle')
  'plugins/health': typeof import('../plugins/health')
  'plugins/metrics': typeof import('../plugins/metrics')
  'plugins/sticky': typeof import('../plugins/sticky')
  'http/webroot': typeof import('../http/webroot')
}

/** What a flag turns on is loaded only then, since it costs memory in every worker. */
function load<Name extends keyof Optional>(name: Name): Optional[Name] {
  return nodeRequire()(join(__dirname, '..', name))
}

function pluginsFor(command: Command): Plugin[] {
  const { app, stack, heartbeatTimeout: timeout, metrics, healthPort, maxMemory } = command
  const plugins: Plugin[] = [
    reload({ ...command.reload, signals: command.reloadSignals }),
    // A boot gets heartbeat's usual minute, or as long as a worker may be blocked later.
    heartbeat({ stack, timeout, bootTimeout: Math.max(timeout ?? 0, 60_000) }),
    controlAt(undefined, 'info'),
  ]
  if (command.guard) plugins.push(guard())
  if (command.sticky) plugins.push(load('plugins/sticky').sticky())
  if (command.watch) {
    const paths = 'root' in app ? app.root : dirname(fileOfModule(app.file) ?? app.file)
    plugins.push(load('plugins/watch').watch({ paths }))
  }
  if (maxMemory !== undefined) plugins.push(load('plugins/recycle').recycle({ memory: maxMemory }))
  if (healthPort !== undefined) plugins.push(load('plugins/health').health({ port: healthPort }))
  if (metrics.adaptor || metrics.port !== undefined)
    plugins.push(load('plugins/metrics').metrics({ ...metrics, console: Boolean(metrics.adaptor) }))
  return plugins
}

function workerFor(command: Command): WorkerFunction | string {
  const { app, port, host } = command
  if ('root' in app)
    return serve(load('http/webroot').webroot({ root: app.root, static: true }), { listen: port, host })
  // The master runs neither. By the path, reload knows which release the file belongs to.
  return nodeCluster.isPrimary ? app.file : (_id, _disconnect, self) => runApp(app.file, command, self)
}

main().catch((error: unknown) => {
  // The app's errors, and any that is not a mistake on the command line, keep their stack.
  if (nodeCluster.isWorker || !(error instanceof Error) || !error.message.startsWith('thronged: ')) throw error
  console.error(oneLine(error.message))
  process.exitCode = 2
})
