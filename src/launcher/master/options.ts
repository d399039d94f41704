// Runs in the master: the options that only it needs.
import { availableParallelism } from 'node:os'
import { readText } from '../../kit/files'
import { unknownKeys } from '../../kit/known-options'
import { duration, given, missingUnit, oneOf, record, show } from '../../kit/readers'
import type { Config } from '../options'
import { defaultCount, readCount } from './count'
import type { Respawn } from './respawn'
import { IS_READY, type ReadyWhen } from './served'

const KNOWN = `worker start master count workers lifetime grace signals handlers readyWhen respawn sockets balance
  keepAlive slotVariable args execArgv logger logLevel plugins`.split(/\s+/)

export interface MasterConfig extends Config {
  count: number
  lifetime: number
  readyWhen: ReadyWhen
  respawn: Respawn
}

export function readMasterOptions(config: Config): MasterConfig {
  const { options, log } = config
  const written = record('respawn', options.respawn) ?? {}
  const lifetime = duration('lifetime', options.lifetime)
  const respawn = {
    delay: duration('respawn.delay', written.delay) ?? 100,
    maxDelay: duration('respawn.maxDelay', written.maxDelay) ?? 10_000,
    giveUpAfter: duration('respawn.giveUpAfter', written.giveUpAfter) ?? 60_000,
  }
  // With an explicit `lifetime`, keep reforking until it ends, and never give up.
  if (lifetime !== undefined) respawn.giveUpAfter = Infinity
  for (const warning of [...unknownKeys(options, KNOWN), ...unknownKeys(written, Object.keys(respawn), 'respawn.')]) {
    log.warn(warning)
  }
  for (const name of ['grace', 'lifetime', 'keepAlive'])
    for (const warning of missingUnit(name, options[name])) log.warn(warning)
  const unused = config.unusedArguments.find((argument) => given(argument) !== undefined)
  if (unused !== undefined) {
    log.warn(
      `${show(unused)} is ignored, since it follows the worker; write one object, as in throng({ worker, count: 2 })`,
    )
  }
  const countName = given(options.count) === undefined ? 'workers' : 'count'
  return {
    ...config,
    count:
      readCount(countName, options[countName]) ??
      defaultCount({ env: process.env, cpus: availableParallelism, read: readText }, log.warn),
    lifetime: lifetime ?? Infinity,
    readyWhen: oneOf('readyWhen', options.readyWhen, Object.keys(IS_READY) as ReadyWhen[]) ?? 'auto',
    respawn,
  }
}
