import { createServer } from 'node:net'
import type { Cluster, Plugin } from '../../contract'
import { advice } from '../../kit/advice'
import { withGuards } from '../../kit/guards'
import { optionsOf } from '../../kit/known-options'
import { absolutePath } from '../../kit/origin'
import { invalid, text } from '../../kit/readers'
import { Caller } from './caller'
import { type CommandHandler, commandsFor } from './commands'
import { ControlSocket, UnsafeFolderError } from './socket'
import { answerTasks } from './worker'

export interface ControlOptions {
  /**
   * The socket's path, of up to 103 bytes, which `throngctl --socket` then needs. Default: one that throngctl finds by
   * itself, in `$RUNTIME_DIRECTORY` or else in the temporary folder.
   */
  socket?: string | undefined
}

const MAX_CALLERS = 64
/** A caller past `MAX_CALLERS` holds a descriptor while it is told so. Past this many, Node closes it with no reply. */
const MAX_CONNECTIONS = 4 * MAX_CALLERS

/**
 * Lets `throngctl` reach this cluster, with up to 64 callers at a time. With no writable folder, the cluster runs
 * without the socket. Under `node --permission`, allow reading and writing the socket's folder; `profile` and `heap` do
 * not work there.
 */
export function control(options?: ControlOptions): Plugin {
  const socket = text('control socket', optionsOf('control', options, ['socket']).socket)
  // An abstract socket, a port or a URL has no file permissions to keep other users out.
  if (socket && /^\0|^([\w.-]*:)?\d+$|:\/\//.test(socket)) throw invalid('control socket', 'the path of a file', socket)
  return withGuards({ socket }, controlAt(socket && absolutePath(socket), 'warn'))
}

/**
 * @internal `level` is for the log line that says that no socket could be made. The thronged command lowers it, because
 * its user has not asked for control.
 */
export function controlAt(path: string | undefined, level: 'warn' | 'info'): Plugin {
  return { name: 'control', master: (cluster) => serveCallers(cluster, path, level), worker: answerTasks }
}

async function serveCallers(cluster: Cluster, path: string | undefined, level: 'warn' | 'info'): Promise<void> {
  const commands = commandsFor(cluster)
  let callers = 0
  const server = createServer((connection) => {
    const caller = new Caller(connection)
    if (callers >= MAX_CALLERS)
      return caller.refuse(`the master has ${MAX_CALLERS} callers already, which is its limit; try again later`)
    callers++
    void caller.closed.then(() => callers--)
    void answer(caller, commands)
  })
  server.maxConnections = MAX_CONNECTIONS
  server.unref().on('error', (error) => {
    // An error in listening is reported by whoever opens the socket.
    if (server.listening) cluster.log.warn(`control could not accept a connection: ${error.message}`)
  })

  const report = (error: Error): void =>
    cluster.log[error instanceof UnsafeFolderError ? 'warn' : level](
      `throngctl cannot reach this cluster: ${error.message}; ${remedyFor(error, path)}`,
    )
  try {
    const socket = new ControlSocket(server, path)
    await socket.open()
    socket.reopenWhenDeleted(report)
    cluster.onStop(() => socket.close())
    process.on('exit', () => socket.close())
  } catch (error) {
    report(error as Error)
  }
}

function remedyFor({ code }: NodeJS.ErrnoException, chosenPath: string | undefined): string {
  if (code === 'ERR_ACCESS_DENIED')
    return "under node --permission, control needs to read and write its socket's folder, and --allow-net where Node has that"
  if (chosenPath) return 'give control() another socket'
  return `set TMPDIR to a folder of this user's alone${advice(', or give control() a socket in one', '')}`
}

async function answer(caller: Caller, commands: Map<string, CommandHandler>): Promise<void> {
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
}
