// Runs in the master: notices silent workers.
import type { Duplex } from 'node:stream'
import type { Cluster, WorkerInfo } from '../../contract'
import { every, now, within } from '../../kit/clock'
import { nameOf } from '../../kit/log'
import { type Beat, type HeartbeatSettings, PIPE_VARIABLE, type StackAnswer } from './protocol'

/** A worker that is stuck outside JavaScript never shows its stack. */
const STACK_WAIT = 1500
/** A snapshot of a heap of several gigabytes takes minutes. */
const LONGEST_EXEMPTION = 600_000

interface Watched extends Beat {
  worker: WorkerInfo
  /** Time since its last beat, not counting time for which the master was blocked. */
  silence: number
  awaitsStack: boolean
}

/** Lets a worker be silent, until the function that it returns is called. */
export type Spare = (worker: WorkerInfo) => () => void

export function listenForBeats(cluster: Cluster, { interval, timeout, bootTimeout, stack }: HeartbeatSettings): Spare {
  const watched = new Map<number, Watched>()
  const channel = cluster.channel<Beat, 'ready'>('heartbeat')
  const exemptUntil = new Map<number, number>()
  const pipes = new Map<number, Duplex>()

  let inspected = false
  cluster.beforeFork((fork) => {
    inspected = /--inspect-(brk|wait)/.test(`${fork.execArgv} ${process.env.NODE_OPTIONS}`)
    if (stack)
      fork.env[PIPE_VARIABLE] = String(
        fork.pipe((pipe, { id }) =>
          pipes.set(
            id,
            pipe.on('error', () => {}),
          ),
        ),
      )
  })
  cluster.on('fork', (worker) => {
    watched.set(worker.id, { worker, silence: 0, pastBoot: false, inspected, awaitsStack: false })
  })
  cluster.on('ready', (worker) => void channel.send(worker, 'ready'))
  // A stopping worker is killed when its grace ends, so it needs no watching.
  cluster.on('leave', ({ id }) => watched.delete(id))
  cluster.on('exit', ({ id }) => pipes.delete(id))
  channel.on((beat, { id }) => Object.assign(watched.get(id) ?? {}, beat, { silence: 0 }))

  const limitOf = ({ pastBoot }: Watched): number => (pastBoot ? timeout : bootTimeout)
  const tick = Math.min(interval, (timeout - interval) / 4, (bootTimeout - interval) / 4)
  let lastTick = now()
  every(tick, () => {
    // A late tick means that the master was blocked or the machine suspended, which is not the workers' silence.
    const elapsed = Math.min(now() - lastTick, 2 * tick)
    lastTick = now()
    for (const entry of watched.values()) {
      entry.silence = now() < (exemptUntil.get(entry.worker.id) ?? 0) ? 0 : entry.silence + elapsed
      // Timers run before the sockets are read, where a beat may be waiting.
      if (entry.silence >= limitOf(entry) && !entry.awaitsStack) setImmediate(killIfHung, entry)
    }
  })

  async function killIfHung(entry: Watched): Promise<void> {
    const isSilent = (): boolean => entry.silence >= limitOf(entry) && watched.has(entry.worker.id)
    if (!isSilent()) return
    entry.awaitsStack = true
    const answer = await askForStack(pipes.get(entry.worker.id))
    entry.awaitsStack = false
    if (!isSilent()) return
    const name = nameOf(entry.worker)
    if (answer ? 'debugging' in answer : entry.inspected) {
      entry.silence = 0
      return cluster.log.info(`${name} is silent, but may be paused in a debugger`)
    }
    const reason = `it was silent for ${limitOf(entry)} ms${entry.pastBoot ? '' : ' while booting'}`
    if (answer && 'frames' in answer) cluster.log.error(`${name} hangs here:`, answer.frames.join('\n'))
    watched.delete(entry.worker.id)
    cluster.kill(entry.worker, stack && !answer ? `${reason}, and its stack could not be read` : reason)
  }

  return ({ id }) => {
    exemptUntil.set(id, now() + LONGEST_EXEMPTION)
    return () => exemptUntil.delete(id)
  }
}

async function askForStack(pipe: Duplex | undefined): Promise<StackAnswer | undefined> {
  if (!pipe?.writable) return undefined
  let text = ''
  let read = (_chunk: string): void => {}
  const line = new Promise<void>((resolve) => {
    read = (chunk) => {
      text += chunk
      if (text.endsWith('\n')) resolve()
    }
  })
  pipe.setEncoding('utf8').on('data', read).write('?')
  const answered = await within(STACK_WAIT, line)
  pipe.off('data', read)
  try {
    return answered ? JSON.parse(text.trimEnd().split('\n').at(-1) ?? '') : undefined
  } catch {
    return undefined
  }
}
