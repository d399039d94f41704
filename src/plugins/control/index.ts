import { createServer } from 'node:net'
import { resolve } from 'node:path'
import type { Cluster, Plugin } from '../../contract'
import { optionsOf } from '../../kit/known-options'
import { invalid, text } from '../../kit/readers'
import { Caller } from './caller'
import { commandsFor } from './commands'
import { listenPrivately, Unsafe } from './socket'
import { answerTasks } from './worker'

export interface ControlOptions {
  /** The socket's path, which `throngctl --socket` then needs. Default: one that throngctl finds by itself. */
  socket?: string | undefined
}

const MOST_CALLERS = 64

/** Lets `throngctl` reach this cluster. */
export function control(options?: ControlOptions): Plugin {
  const socket = text('control socket', optionsOf('control', options, ['socket']).socket)
  // Either would be an address that no folder protects.
  if (socket && /^\0|^([\w.-]*:)?\d+$|:\/\//.test(socket)) throw invalid('control socket', 'the path of a file', socket)
  return controlAt(socket && resolve(socket), 'warn')
}

/** @internal For the command, which turns this on unasked, and so says nothing where no folder can be written to. */
export function controlAt(path: string | undefined, level: 'warn' | 'info'): Plugin {
  return { name: 'control', master: (cluster) => serveCallers(cluster, path, level), worker: answerTasks }
}

async function serveCallers(cluster: Cluster, path: string | undefined, level: 'warn' | 'info'): Promise<void> {
  const commands = commandsFor(cluster)
  const server = createServer(async (socket) => {
    const caller = new Caller(socket)
    try {
      const request = await caller.request()
      const command = commands.get(request.command as string)
      if (!command) throw invalid('the command', `one of ${[...commands.keys()].join(', ')}`, request.command)
      await caller.end({ result: (await command(request, caller)) ?? null })
    } catch (error) {
      const { message, cause } = error as Error
      await caller.end({
        error: message.replace(/^thronged: /, ''),
        detail: typeof cause === 'string' ? cause : undefined,
      })
    }
  })
  server.maxConnections = MOST_CALLERS
  try {
    const close = await listenPrivately(server, path)
    server.unref().on('error', (error) => cluster.log.warn(`control could not accept a connection: ${error.message}`))
    cluster.onStop(close)
    process.on('exit', close)
  } catch (error) {
    const remedy = `give control() a socket in a folder of this user's alone, or set TMPDIR`
    cluster.log[error instanceof Unsafe ? 'warn' : level](
      `throngctl cannot reach this cluster: ${(error as Error).message}; ${remedy}`,
    )
  }
}
