// Runs in the master: notices silent workers.
import nodeCluster from 'node:cluster'
import type { Duplex } from 'node:stream'
import type { Cluster, WorkerInfo } from '../../contract'
import { every, now, within } from '../../kit/clock'
import { nameOf } from '../../kit/log'
import { type Beat, PIPE_VARIABLE, type Settings, type Whereabouts } from './protocol'

/** A worker that is stuck outside JavaScript never shows its stack. */
const STACK_WAIT = 1500

interface Watched extends Beat {
  worker: WorkerInfo
  /** For how long the master has been awake to listen, and heard nothing. */
  silence: number
  examining: boolean
}

export function listenForBeats(cluster: Cluster, { interval, timeout, bootTimeout, stack }: Settings): void {
  const watched = new Map<number, Watched>()
  const channel = cluster.channel<Beat, 'ready'>('heartbeat')
  const pipeFd = stack ? addPipe() : undefined
  const pipeOf = ({ id }: WorkerInfo): Duplex | undefined =>
    pipeFd ? (nodeCluster.workers?.[id]?.process.stdio[pipeFd] as Duplex | undefined) : undefined

  cluster.on('fork', (worker) => {
    const inspected = /--inspect-(brk|wait)/.test(`${nodeCluster.settings.execArgv} ${process.env.NODE_OPTIONS}`)
    watched.set(worker.id, { worker, silence: 0, pastBoot: false, inspected, examining: false })
    pipeOf(worker)?.on('error', () => {})
  })
  cluster.on('ready', (worker) => void channel.send(worker, 'ready'))
  // From here on, grace is the limit.
  cluster.on('leave', ({ id }) => watched.delete(id))
  channel.on((beat, { id }) => Object.assign(watched.get(id) ?? {}, beat, { silence: 0 }))

  const limitOf = ({ pastBoot }: Watched): number => (pastBoot ? timeout : bootTimeout)
  const tick = Math.min(interval, (timeout - interval) / 4, (bootTimeout - interval) / 4)
  let lastTick = now()
  every(tick, () => {
    // A late tick means that the master was blocked or the machine suspended, which is not the workers' silence.
    const elapsed = Math.min(now() - lastTick, 2 * tick)
    lastTick = now()
    for (const one of watched.values()) {
      one.silence += elapsed
      // Timers run before the sockets are read, where a beat may be waiting.
      if (one.silence >= limitOf(one) && !one.examining) setImmediate(examine, one)
    }
  })

  async function examine(one: Watched): Promise<void> {
    const isSilent = (): boolean => one.silence >= limitOf(one) && watched.has(one.worker.id)
    if (!isSilent()) return
    one.examining = true
    const answer = await ask(pipeOf(one.worker))
    one.examining = false
    if (!isSilent()) return
    const name = nameOf(one.worker)
    if (answer ? 'debugging' in answer : one.inspected) {
      one.silence = 0
      return cluster.log.info(`${name} is silent, but may be paused in a debugger`)
    }
    const reason = `it was silent for ${limitOf(one)} ms${one.pastBoot ? '' : ' while booting'}`
    if (answer && 'frames' in answer) cluster.log.error(`${name} hangs here:`, answer.frames.join('\n'))
    watched.delete(one.worker.id)
    cluster.kill(one.worker, stack && !answer ? `${reason}, and its stack could not be read` : reason)
  }
}

/** Gives every worker one more descriptor, and returns its number. */
function addPipe(): number {
  const { settings } = nodeCluster
  const output = settings.silent ? 'pipe' : 'inherit'
  settings.stdio = [...(settings.stdio ?? [output, output, output, 'ipc']), 'pipe']
  const fd = settings.stdio.length - 1
  process.env[PIPE_VARIABLE] = String(fd)
  return fd
}

async function ask(pipe: Duplex | undefined): Promise<Whereabouts | undefined> {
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
