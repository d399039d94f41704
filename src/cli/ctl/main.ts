#!/usr/bin/env node
import { closeSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { codeOf } from '../../kit/attempt'
import { now } from '../../kit/clock'
import { readText } from '../../kit/files'
import { oneLine, outliveLogReader } from '../../kit/log'
import { signalNumber } from '../../kit/readers'
// throngctl: asks a running master for something, and waits until it is so.
import type { Request, Status } from '../../plugins/control/protocol'
import { packageVersion } from '../args'
import { ask, EXIT, Failure, findCluster, greet } from './client'
import { counted, paint, showHottest, showStatus } from './display'
import { readCall, USAGE } from './flags'

/** The master closes its connections an instant before its process ends. */
const EXIT_WAIT = 1000
const STATUS_TIME = 10_000

const onStep = (step: string): void => console.log(oneLine(step))

async function main(): Promise<void> {
  const call = readCallOrFail()
  if (call === 'help') return console.log(USAGE)
  if (call === 'version') return console.log(packageVersion())
  const { request } = call
  const { path, pid } = await (call.socket ? greet(resolve(call.socket)) : findCluster(call.pid))

  if (request.command === 'status') {
    const status = (await ask(path, request, { timeout: STATUS_TIME })) as Status
    console.log(call.json ? JSON.stringify(status, null, 2) : showStatus(status))
  } else if (request.command === 'profile') {
    const file = await save(path, request, 'cpuprofile')
    console.log(`${showHottest(JSON.parse(readFileSync(file, 'utf8')))}\n\nsaved ${file}`)
  } else if (request.command === 'heap') console.log(`saved ${await save(path, request, 'heapsnapshot')}`)
  else if (request.command === 'stop') await stop(path, pid)
  else {
    await ask(path, request, { onStep })
    console.log(paint('green', request.command === 'scale' ? `scaled to ${counted(request.count)}` : 'reloaded'))
  }
}

function readCallOrFail(): ReturnType<typeof readCall> {
  try {
    return readCall(process.argv.slice(2))
  } catch (error) {
    throw new Failure((error as Error).message.replace(/^thronged: /, ''), EXIT.mistake)
  }
}

async function stop(path: string, pid: number): Promise<void> {
  const code = await ask(path, { command: 'stop' })
  const isAlive = (): boolean =>
    !codeOf(() => process.kill(pid, 0)) && !/^State:\s+Z/m.test(readText(`/proc/${pid}/status`))
  for (const deadline = now() + EXIT_WAIT; now() < deadline && isAlive(); ) await sleep(10)
  if (code !== 0) throw new Failure(`the cluster has stopped, but with exit code ${code}; its log says why`)
  console.log(paint('green', 'stopped'))
}

/** Resolves to the file's name. Only its user can read it, since a heap holds every secret of the app. */
async function save(path: string, request: Request & { slot: number }, extension: string): Promise<string> {
  const file = `slot${request.slot}-${new Date().toISOString().replace(/[-:.]/g, '')}.${extension}`
  const fd = openSync(file, 'wx', 0o600)
  const discard = (): void => rmSync(file, { force: true })
  process.on('exit', discard)
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.on(signal, () => process.exit(128 + signalNumber(signal)))
  await ask(path, request, { onStep, onPart: (part) => writeFileSync(fd, part) }).finally(() => closeSync(fd))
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
