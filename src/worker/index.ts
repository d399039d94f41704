// Runs in a worker: its life cycle up to the stop.
import type { SendHandle } from 'node:child_process'
import cluster, { type Worker } from 'node:cluster'
import { receive, send, type ToWorker } from '../channel'
import type { Self, WorkerChannel } from '../contract'
import { textOf } from '../kit/log'
import { loadMain } from '../node/main-module'
import { keepTicksFast } from '../node/ticks'
import type { Config } from '../options'
import { useDirectSockets } from './listen'
import { explainInUse, Servers } from './servers'
import { intercept } from './signals'
import { Stop } from './stop'

/** A worker function that has run this long is taken to be the worker's main loop. */
const BOOT_TIME = 1000

export async function runWorker(config: Config): Promise<unknown> {
  const { log, grace, signals, plugins, worker: main } = config
  const worker = cluster.worker as Worker
  const slot = Number(process.env.WORKER_ID ?? 0)
  const servers = new Servers(config.keepAlive)
  const stop = new Stop(config, worker, slot, servers)
  const self: Self = {
    id: worker.id,
    slot,
    log,
    grace,
    signals,
    plugins,
    signal: stop.signal,
    ready: () => void send(process, { type: 'ready' }),
    onStop: (hook) => void stop.hooks.push(hook),
    onServer: (listener) => servers.onServer(listener),
    keepConnections() {
      servers.sheds = false
    },
    channel: pluginChannels(),
  }

  for (const signal of signals) intercept(signal, () => stop.begin('signal', signal))
  receive<ToWorker>(process, (message) => {
    if (message.type === 'shed') servers.connections.shed(message.count)
    if (message.type !== 'stop') return
    // A dying master waits for its workers, but can answer nothing more.
    if (message.cause === 'orphan' && process.connected) process.disconnect?.()
    stop.begin(message.cause, message.signal)
  })
  useDirectSockets()
  reportCrashes()
  keepTicksFast()
  void send(process, { type: 'hello' })

  for (const plugin of config.plugins) await plugin.worker?.(self)
  const booted = (): void => servers.whenAnswered(() => void send(process, { type: 'booted' }))
  const bootTimer = setTimeout(booted, BOOT_TIME).unref()
  try {
    const result = await (typeof main === 'string' ? loadMain(main) : main(worker.id, stop.disconnect, self))
    booted()
    return result
  } catch (error) {
    // A wait that `self.signal` cut short is no crash.
    if (stop.signal.aborted && Object(error).name === 'AbortError') return undefined
    throw error
  } finally {
    clearTimeout(bootTimer)
  }
}

function pluginChannels(): Self['channel'] {
  type Listener = (body: unknown, handle?: SendHandle) => void
  const channels = new Map<string, { listeners: Listener[]; unheard: Parameters<Listener>[] }>()
  const named = (name: string): { listeners: Listener[]; unheard: Parameters<Listener>[] } => {
    const channel = channels.get(name) ?? { listeners: [], unheard: [] }
    channels.set(name, channel)
    return channel
  }
  receive<ToWorker>(process, (message, handle) => {
    if (message.type !== 'plugin') return
    const { listeners, unheard } = named(message.name)
    if (listeners.length === 0) unheard.push([message.body, handle])
    for (const listener of listeners) listener(message.body, handle)
  })
  return <Incoming, Outgoing>(name: string): WorkerChannel<Incoming, Outgoing> => ({
    send: (body, handle) => send(process, { type: 'plugin', name, body }, handle),
    on(listener) {
      const { listeners, unheard } = named(name)
      listeners.push(listener as Listener)
      for (const message of unheard.splice(0)) (listener as Listener)(...message)
    },
  })
}

/** Tells the master the error that this worker dies of, for its log. */
function reportCrashes(): void {
  process.on('uncaughtExceptionMonitor', (error) => {
    const report = (): void => {
      explainInUse(error)
      void send(process, { type: 'crash', reason: textOf(error).slice(0, 500) })
    }
    process.once('exit', report)
    // Still running, so something has handled it.
    setImmediate(() => process.off('exit', report))
  })
}
