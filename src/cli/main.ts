#!/usr/bin/env node
// The command. Master and workers both run this file, and only the workers load the app.
import nodeCluster from 'node:cluster'
import { dirname, join } from 'node:path'
import type { Plugin, WorkerFunction } from '../contract'
import { readAddress } from '../http/address'
import { serve } from '../http/serve'
import { webroot } from '../http/webroot'
import throng from '../index'
import { readText } from '../kit/files'
import { oneLine } from '../kit/log'
import { guard } from '../plugins/guard'
import { health } from '../plugins/health'
import { heartbeat } from '../plugins/heartbeat'
import { metrics } from '../plugins/metrics'
import { recycle } from '../plugins/recycle'
import { reload } from '../plugins/reload'
import { watch } from '../plugins/watch'
import { runApp } from './app'
import { printWhenStarted } from './banner'
import { type Command, readCommand, USAGE } from './flags'

async function main(): Promise<void> {
  const command = readCommand(process.argv.slice(2))
  if (command === 'help') return console.log(USAGE)
  if (command === 'version') return console.log(JSON.parse(readText(join(__dirname, '../../package.json'))).version)
  const { port, count, grace, lifetime, logLevel } = command
  // For an app that listens by itself.
  if (port !== undefined) process.env.PORT = String(port)
  // A bad PORT is reported once, not by every worker.
  readAddress(port)
  await throng({
    count,
    grace,
    lifetime,
    logLevel,
    plugins: pluginsFor(command),
    master: printWhenStarted,
    worker: workerFor(command),
  })
}

function pluginsFor(command: Command): Plugin[] {
  const { app, adaptor, poll, metricsPort, healthPort, maxMemory } = command
  const plugins: Plugin[] = [reload(), heartbeat()]
  if (command.guard) plugins.push(guard())
  if (command.watch) plugins.push(watch({ paths: 'root' in app ? app.root : dirname(app.file) }))
  if (maxMemory !== undefined) plugins.push(recycle({ memory: maxMemory }))
  if (healthPort !== undefined) plugins.push(health({ port: healthPort }))
  if (adaptor || metricsPort !== undefined)
    plugins.push(metrics({ adaptor, poll, console: Boolean(adaptor), port: metricsPort }))
  return plugins
}

function workerFor({ app, appArgs, port, host }: Command): WorkerFunction {
  const address = { listen: port, host }
  if ('file' in app) return () => runApp(app.file, appArgs, address)
  return serve(webroot({ root: app.root, static: true }), address)
}

main().catch((error: unknown) => {
  // The app's errors, and any that is not a mistake on the command line, keep their stack.
  if (nodeCluster.isWorker || !(error instanceof Error) || !error.message.startsWith('thronged: ')) throw error
  console.error(oneLine(error.message))
  process.exitCode = 2
})
