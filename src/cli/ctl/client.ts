// Sends one request to a master, and reads its replies.

import { connect } from 'node:net'
import type { Readable } from 'node:stream'
import { attempt } from '../../kit/attempt'
import { after } from '../../kit/clock'
import { withAddress } from '../../plugins/control/paths'
import type { ControlReply, Request, Status } from '../../plugins/control/protocol'
import { EXIT, Failure } from './failure'

const STATUS_TIMEOUT = 10_000

export class TimeoutFailure extends Failure {}

interface AskOptions {
  onStep?(text: string): void
  onPart?(part: Buffer): void
  /** Milliseconds for the whole answer. Default: no limit. */
  timeout?: number
}

/** Resolves to the result once the master has closed the connection. */
export function ask(
  path: string,
  request: Request,
  { onStep, onPart, timeout = Infinity }: AskOptions = {},
): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const socket = withAddress(path, (address) => connect(address))
    const fail = (failure: unknown): void => {
      reject(failure)
      socket.destroy()
    }
    let last: ControlReply | undefined
    const cancel = after(timeout, () => fail(new TimeoutFailure(`the master did not answer within ${timeout} ms`)))
    onLines(socket, (line) => {
      const reply = attempt(() => JSON.parse(line) as ControlReply | null)
      if (!reply || typeof reply !== 'object')
        return fail(new Failure(`what listens at ${path} is no master of thronged's`))
      try {
        if ('step' in reply) onStep?.(reply.step)
        else if ('part' in reply) onPart?.(Buffer.from(reply.part, 'base64'))
        else last = reply
      } catch (error) {
        fail(error)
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

/** A newer Node's readline would also end a line at U+2028 and U+2029, which JSON leaves unescaped. */
function onLines(input: Readable, listener: (line: string) => void): void {
  let unfinished = ''
  input.setEncoding('utf8').on('data', (chunk: string) => {
    const lines = chunk.split('\n')
    lines[0] = unfinished + lines[0]
    unfinished = lines.pop() as string
    for (const line of lines) listener(line)
  })
}

/** What a master of an earlier release does not tell is null. */
export async function askStatus(path: string, timeout = STATUS_TIMEOUT): Promise<Status> {
  const status = (await ask(path, { command: 'status' }, { timeout })) as Status
  const workers = status.workers.map((worker) => ({ ...worker, requests: worker.requests ?? null }))
  return { ...status, workers, slots: status.slots ?? null, events: status.events ?? null }
}
