// Reads throngctl's command line.

import { duration, given, integer, missingUnit, oneOf, reader, show, text } from '../../kit/readers'
import { MAX_PROFILE_SECONDS } from '../../plugins/control/protocol'
import { readArgs } from '../args'
import type { ClusterSelector } from './choose'

export const CTL_USAGE = `Usage: throngctl <command> [options]

Talks to a cluster that runs under the thronged command, or lists control().

  list [--json]                  show the clusters that run
  status [--json]                show each slot and worker, and what happened lately
  wait [--timeout 60s]           wait until the cluster exists and serves
  reload                         start the new code, and wait until it serves
  scale <count>                  change the number of workers, and wait
  stop                           stop the cluster, and wait
  stack [slot]                   show where a worker is, hung or not (slot 0)
  profile [slot] [--seconds N]   save a worker's CPU profile here (slot 0, 10 s)
  heap [slot]                    save a worker's heap snapshot here (slot 0)

      --app <file>               the cluster with this entry or worker file
      --pid <pid>                the master to talk to, if not this folder's
      --socket <path>            the socket that was given to control()
  -h, --help                     show this
  -v, --version                  show the version

Exit codes: 0 done, 1 failed, 2 a mistake on the command line or several
clusters fit, 3 no cluster fits.`

const FLAGS = {
  json: { type: 'boolean' },
  seconds: { type: 'string' },
  timeout: { type: 'string' },
  app: { type: 'string' },
  pid: { type: 'string' },
  socket: { type: 'string' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
} as const

const COMMANDS = ['list', 'status', 'wait', 'reload', 'scale', 'stop', 'stack', 'profile', 'heap'] as const

const DEFAULT_WAIT = 60_000

export type Action =
  | { command: 'list' }
  | { command: 'status' }
  | { command: 'wait'; timeout: number }
  | { command: 'reload' | 'stop' }
  | { command: 'scale'; count: number }
  | { command: 'profile'; slot: number; seconds: number }
  | { command: 'heap' | 'stack'; slot: number }

export interface Call {
  action: Action
  target: ClusterSelector
  json: boolean
  warning: string | undefined
}

export function readCall(argv: string[]): Call | 'help' | 'version' {
  const { values, positionals } = readArgs(argv, FLAGS)
  const [typed, ...operands] = positionals
  if (values.help || typed === 'help') return 'help'
  if (values.version) return 'version'
  const command = oneOf('the command', typed, COMMANDS)
  if (!command) throw new Error(`give a command: ${COMMANDS.join(', ')}; see --help`)
  const extra = operands[['scale', 'stack', 'profile', 'heap'].includes(command) ? 1 : 0]
  if (extra !== undefined) throw new Error(`${command} does not take ${show(extra)}; see --help`)
  if (values.json && command !== 'status' && command !== 'list')
    throw new Error('--json goes with status and list only')
  if (values.timeout !== undefined && command !== 'wait') throw new Error('--timeout goes with wait only')
  if (values.seconds !== undefined && command !== 'profile') throw new Error('--seconds goes with profile only')
  const selectors = (['app', 'pid', 'socket'] as const).filter((name) => values[name] !== undefined)
  if (selectors.length > 1) throw new Error(`give --${selectors[0]} or --${selectors[1]}, not both`)
  // An unset variable in a script must not send the command to whichever cluster is found.
  for (const name of selectors) {
    if (!given(values[name])) throw new Error(`--${name} needs a value; see --help`)
    if (command === 'list') throw new Error(`list does not take --${name}; see --help`)
  }
  return {
    action: actionFor(command, operands[0], values),
    json: values.json === true,
    warning: missingUnit('--timeout', values.timeout)[0],
    target: {
      app: text('--app', values.app),
      pid: integer('--pid', values.pid, 1),
      socket: text('--socket', values.socket),
    },
  }
}

const readSeconds = reader(`a number above 0 and up to ${MAX_PROFILE_SECONDS}`, (typed) => {
  const seconds = Number(String(typed).replace(/\s*s$/, ''))
  return seconds > 0 && seconds <= MAX_PROFILE_SECONDS ? seconds : undefined
})

function actionFor(
  command: Action['command'],
  operand: string | undefined,
  { seconds, timeout }: { seconds?: unknown; timeout?: unknown },
): Action {
  if (command === 'wait') return { command, timeout: duration('--timeout', timeout) ?? DEFAULT_WAIT }
  if (command === 'scale') {
    // Whoever types "+1" means one more worker, so it must not be read as a count of 1.
    const count = operand?.trim().startsWith('+') ? undefined : integer('the count', operand, 0, 1024)
    if (count === undefined) throw new Error('scale needs the number of workers to have, such as: throngctl scale 4')
    return { command, count }
  }
  if (command !== 'profile' && command !== 'heap' && command !== 'stack') return { command }
  const slot = integer('the slot', operand, 0) ?? 0
  return command !== 'profile' ? { command, slot } : { command, slot, seconds: readSeconds('--seconds', seconds) ?? 10 }
}
