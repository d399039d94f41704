// Reads throngctl's command line.

import { given, integer, oneOf, reader, show, text } from '../../kit/readers'
import type { Request } from '../../plugins/control/protocol'
import { MOST_SECONDS } from '../../plugins/control/protocol'
import { readArgs } from '../args'

export const USAGE = `Usage: throngctl <command> [options]

Talks to a cluster that runs under the thronged command, or lists control().

  status [--json]                show each worker, and the last crash and reload
  reload                         start the new code, and wait until it serves
  scale <count>                  change the number of workers, and wait
  stop                           stop the cluster, and wait
  profile [slot] [--seconds N]   save a worker's CPU profile here (slot 0, 10 s)
  heap [slot]                    save a worker's heap snapshot here (slot 0)

      --pid <pid>                the master to talk to, where several run
      --socket <path>            the socket that was given to control()
  -h, --help                     show this
  -v, --version                  show the version

Exit codes: 0 done, 1 failed, 2 a mistake on the command line, 3 no cluster runs.`

const FLAGS = {
  json: { type: 'boolean' },
  seconds: { type: 'string' },
  pid: { type: 'string' },
  socket: { type: 'string' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
} as const

const COMMANDS = ['status', 'reload', 'scale', 'stop', 'profile', 'heap'] as const

export interface Call {
  request: Request
  json: boolean
  pid: number | undefined
  socket: string | undefined
}

export function readCall(argv: string[]): Call | 'help' | 'version' {
  const { values, positionals } = readArgs(argv, FLAGS)
  const [typed, ...operands] = positionals
  if (values.help || typed === 'help') return 'help'
  if (values.version) return 'version'
  const command = oneOf('the command', typed, COMMANDS)
  if (!command) throw new Error(`give a command: ${COMMANDS.join(', ')}; see --help`)
  const extra = operands[command === 'scale' || command === 'profile' || command === 'heap' ? 1 : 0]
  if (extra !== undefined) throw new Error(`${command} does not take ${show(extra)}; see --help`)
  if (values.json && command !== 'status') throw new Error('--json goes with status only')
  if (values.seconds !== undefined && command !== 'profile') throw new Error('--seconds goes with profile only')
  if (values.pid !== undefined && values.socket !== undefined) throw new Error('give --pid or --socket, not both')
  // An unset variable in a script must not send the command to whichever cluster is found.
  for (const name of ['pid', 'socket'] as const) {
    if (values[name] !== undefined && !given(values[name])) throw new Error(`--${name} needs a value; see --help`)
  }
  return {
    request: requestFor(command, operands[0], values.seconds),
    json: values.json === true,
    pid: integer('--pid', values.pid, 1),
    socket: text('--socket', values.socket),
  }
}

const readSeconds = reader(`a number above 0 and up to ${MOST_SECONDS}`, (typed) => {
  const seconds = Number(String(typed).replace(/\s*s$/, ''))
  return seconds > 0 && seconds <= MOST_SECONDS ? seconds : undefined
})

function requestFor(command: (typeof COMMANDS)[number], operand: string | undefined, seconds: unknown): Request {
  if (command === 'scale') {
    // "+1" would be read as 1 by us, and as one more by whoever typed it.
    const count = operand?.trim().startsWith('+') ? undefined : integer('the count', operand, 0, 1024)
    if (count === undefined) throw new Error('scale needs the number of workers to have, such as: throngctl scale 4')
    return { command, count }
  }
  if (command !== 'profile' && command !== 'heap') return { command }
  const slot = integer('the slot', operand, 0) ?? 0
  return command === 'heap' ? { command, slot } : { command, slot, seconds: readSeconds('--seconds', seconds) ?? 10 }
}
