#!/usr/bin/env node
// throngctl: asks a running master to do something, and waits until it is done.
import { closeSync, openSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { now } from '../../kit/clock'
import { oneLine, outliveLogReader } from '../../kit/log'
import { signalNumber } from '../../kit/readers'
import type { Request } from '../../plugins/control/protocol'
import { packageVersion } from '../args'
import { type ClusterSelector, findMaster, noticeFor, unitPid } from './choose'
import { ask, askStatus } from './client'
import type { Master } from './discover'
import { paint, showClusters, showHottest, showStatus, workerCount } from './display'
import { EXIT, Failure } from './failure'
import { type Action, CTL_USAGE, readCall } from './flags'
import { currentFolder, isBesideFolderOf } from './folder'
import { listClusters } from './list'
import { isAlive, Waiter } from './wait'

/** The master closes its connections an instant before its process ends. `stop` waits this long for that end. */
const EXIT_TIMEOUT = 1000
/** Seconds by which a whole profile may be shorter than was asked, since the profiler has a clock of its own. */
const PROFILE_TOLERANCE = 0.1

const onStep = (step: string): void => console.log(oneLine(step))
const succeed = (text: string): void => console.log(paint('green', text))
const notify = (text: string | undefined): unknown => text && console.error(oneLine(`throngctl: ${text}`))
const isEarlier = ({ revision }: Master): boolean => (revision ?? 1) < 3
const earlier = (lack: string): string => `this master runs an earlier thronged, which cannot ${lack}`

async function main(): Promise<void> {
  const call = readCallOrFail()
  if (call === 'help') return console.log(CTL_USAGE)
  if (call === 'version') return console.log(packageVersion())
  const { action, target, json, warning } = call
  notify(warning)
  const print = <T>(value: T, show: (value: T) => string): void => console.log(json ? jsonOf(value) : show(value))

  if (action.command === 'list') return print(await listClusters(), showClusters)
  if (action.command === 'wait') return wait(target, action.timeout)
  const master = await findMaster(target)
  if (action.command === 'status') {
    print(await askStatus(master.socket), showStatus)
    // Below the table, which may be longer than the screen.
    notify(noticeFor(master))
    if (isEarlier(master) && !json)
      notify(earlier('tell the events, or when an empty slot is tried, until it is restarted'))
  } else {
    notify(noticeFor(master))
    await act(master, action)
  }
}

/** JSON.stringify leaves the control characters above U+007E as they are, and a terminal obeys some of them. */
function jsonOf(value: unknown): string {
  const escaped = (character: string): string => `\\u00${character.charCodeAt(0).toString(16)}`
  return JSON.stringify(value, null, 2).replace(/[\x7f-\x9f]/g, escaped)
}

function readCallOrFail(): ReturnType<typeof readCall> {
  try {
    return readCall(process.argv.slice(2))
  } catch (error) {
    throw new Failure((error as Error).message.replace(/^thronged: /, ''), EXIT.usage)
  }
}

async function act(master: Master, action: Action): Promise<void> {
  const { socket } = master
  switch (action.command) {
    case 'reload':
      return reload(master)
    case 'scale':
      await ask(socket, action, { onStep })
      return succeed(`scaled to ${workerCount(action.count)}`)
    case 'stop':
      return stop(master)
    case 'stack':
      if (isEarlier(master)) throw new Failure(earlier('show a stack; restart it'))
      return console.log(((await ask(socket, action)) as string[]).map(oneLine).join('\n  '))
    case 'profile': {
      const file = await save(socket, action, 'cpuprofile')
      const profile = JSON.parse(readFileSync(file, 'utf8'))
      const seconds = (profile.endTime - profile.startTime) / 1e6
      if (seconds < action.seconds - PROFILE_TOLERANCE)
        notify(`the profile was cut short after ${seconds.toFixed(1)} of ${action.seconds} s, since its worker stopped`)
      return console.log(`${showHottest(profile)}\n\nsaved ${file}`)
    }
    case 'heap':
      return console.log(`saved ${await save(socket, action, 'heapsnapshot')}`)
  }
}

async function wait(target: ClusterSelector, timeout: number): Promise<void> {
  const waiter = new Waiter(timeout)
  const master = await waiter.untilFound(target)
  notify(noticeFor(master))
  await waiter.untilServing(master)
  if (master.revision) return succeed('serving')
  notify(earlier('tell whether its ready workers listen yet'))
  succeed('ready')
}

async function reload(master: Master): Promise<void> {
  const from = currentFolder()
  // A unit's command has no PWD to show that it came through a link.
  const mayBeLinked = from && (from !== realpathSync(from) || master.pid === unitPid())
  // A master of revision 1 ignores `from`, and would report a reload of its old release as a success.
  if (!master.revision && mayBeLinked && isBesideFolderOf(master, from))
    throw new Failure(
      `this master would reload ${master.folders[0]}, not ${from}; restart it by its full path through the link`,
    )
  await ask(master.socket, { command: 'reload', from }, { onStep })
  if (isEarlier(master)) notify(earlier('tell which old workers were killed, or still drain'))
  succeed('reloaded')
}

async function stop({ socket, pid }: Master): Promise<void> {
  const code = await ask(socket, { command: 'stop' })
  for (const deadline = now() + EXIT_TIMEOUT; now() < deadline && isAlive(pid); ) await sleep(10)
  if (code !== 0) throw new Failure(`the cluster has stopped, but with exit code ${code}; its log says why`)
  succeed('stopped')
}

/** Saves the file that the master sends, and resolves to its name. It is private, since a heap holds the app's secrets. */
async function save(socket: string, request: Request & { slot: number }, extension: string): Promise<string> {
  const file = `slot${request.slot}-${new Date().toISOString().replace(/[-:.]/g, '')}.${extension}`
  const fd = openSync(file, 'wx', 0o600)
  const discard = (): void => rmSync(file, { force: true })
  process.on('exit', discard)
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.on(signal, () => process.exit(128 + signalNumber(signal)))
  await ask(socket, request, { onStep, onPart: (part) => writeFileSync(fd, part) }).finally(() => closeSync(fd))
  process.off('exit', discard)
  return file
}

outliveLogReader()
main().catch((error: Error) => {
  const { exitCode, detail } = error instanceof Failure ? error : new Failure(error.message)
  const lines = [
    paint('red', oneLine(`throngctl: ${error.message}`), process.stderr),
    ...(detail?.split('\n').map(oneLine) ?? []),
  ]
  console.error(lines.join('\n  '))
  process.exitCode = exitCode
})
