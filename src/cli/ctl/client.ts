// Finds a master, and puts one request to it.

import { existsSync, realpathSync } from 'node:fs'
import { connect } from 'node:net'
import { basename } from 'node:path'
import { createInterface } from 'node:readline'
import { attempt } from '../../kit/attempt'
import { after } from '../../kit/clock'
import { oneLine } from '../../kit/log'
import { addressOf, faultOf, liveSockets, socketFolder } from '../../plugins/control/place'
import type { Hello, Reply, Request } from '../../plugins/control/protocol'

/** A master answers `hello` at once, unless something blocks it. */
const HELLO_TIME = 3000

export const EXIT = { failed: 1, mistake: 2, noCluster: 3 }

export class Failure extends Error {
  constructor(
    message: string,
    readonly exitCode = EXIT.failed,
    readonly detail?: string | undefined,
  ) {
    super(message)
  }
}

interface Listeners {
  onStep?(text: string): void
  onPart?(part: Buffer): void
  /** For the whole answer, in milliseconds. */
  timeout?: number
}

/** Resolves to the result once the master has closed the connection. */
export function ask(
  path: string,
  request: Request,
  { onStep, onPart, timeout = Infinity }: Listeners = {},
): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const socket = connect(addressOf(path))
    const fail = (failure: unknown): void => {
      reject(failure)
      socket.destroy()
    }
    let last: Reply | undefined
    const cancel = after(timeout, () => fail(new Failure(`the master did not answer within ${timeout} ms`)))
    const lines = createInterface({ input: socket }).on('error', () => {})
    lines.on('line', (line) => {
      try {
        const reply = JSON.parse(line) as Reply
        if ('step' in reply) onStep?.(reply.step)
        else if ('part' in reply) onPart?.(Buffer.from(reply.part, 'base64'))
        else last = reply
      } catch (error) {
        fail(error instanceof SyntaxError ? new Failure(`what listens at ${path} is no master of thronged's`) : error)
      }
    })
    socket.on('error', ({ code }: NodeJS.ErrnoException) => {
      if (/^(ENOENT|ECONNREFUSED|ENOTSOCK|ENOTDIR)$/.test(`${code}`))
        fail(new Failure(`no cluster runs at ${path}`, EXIT.noCluster))
      else if (code === 'EACCES') fail(new Failure(`${path} is another user's; run throngctl as the master's user`))
    })
    socket.on('close', () => {
      cancel()
      if (last && 'result' in last) resolve(last.result)
      else if (last && 'error' in last) reject(new Failure(last.error, EXIT.failed, last.detail))
      else reject(new Failure('the master closed the connection before it had answered'))
    })
    socket.write(`${JSON.stringify(request)}\n`)
  })
}

export async function greet(path: string): Promise<Hello & { path: string }> {
  return { ...((await ask(path, { command: 'hello' }, { timeout: HELLO_TIME })) as Hello), path }
}

/** The cluster with that pid, else the one that was started from this directory, else the only one. */
export async function findCluster(pid: number | undefined): Promise<Hello & { path: string }> {
  const folder = socketFolder()
  const fault = existsSync(folder) && faultOf(folder)
  if (fault) throw new Failure(`${fault}, so no socket in it can be trusted`)
  const pidOf = (path: string): number => Number.parseInt(basename(path), 10)
  const paths = (await liveSockets(folder)).filter((path) => pid === undefined || pidOf(path) === pid)
  const [only, another] = paths
  if (!only) {
    const which = pid === undefined ? 'no cluster runs' : `no cluster runs with pid ${pid}`
    throw new Failure(`${which}, as this user and with control(): ${folder} has no such socket`, EXIT.noCluster)
  }
  if (!another) return greet(only)
  const silent = (path: string): Hello & { path: string } => ({
    pid: pidOf(path),
    entry: '(no answer)',
    folders: [],
    path,
  })
  const all = await Promise.all(paths.map((path) => greet(path).catch(() => silent(path))))
  const real = (path: string): string | undefined => attempt(() => realpathSync(path))
  const here = all.filter(({ folders }) => real('.') && folders.map(real).includes(real('.')))
  if (here[0] && here.length === 1) return here[0]
  const lines = all.map((one) => oneLine(`--pid ${one.pid}  ${one.folders[0] ?? ''}  ${one.entry}`))
  throw new Failure(`${all.length} clusters run; choose one with --pid or --socket`, EXIT.mistake, lines.join('\n'))
}
