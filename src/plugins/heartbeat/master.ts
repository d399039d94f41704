// Runs in the master: notices silent workers.
import nodeCluster from 'node:cluster'
import type { Duplex } from 'node:stream'
import type { Cluster, WorkerInfo } from '../../contract'
import { attempt } from '../../kit/attempt'
import { after, every, now, within } from '../../kit/clock'
import { type Deferred, deferred } from '../../kit/deferred'
import { nameOf } from '../../kit/log'
import { type Beat, type HeartbeatSettings, PIPE_VARIABLE, type StackAnswer } from './protocol'

/** A worker that is stuck outside JavaScript never shows its stack. */
const STACK_WAIT = 1500
/** A stopping worker is asked for a beat this long before its grace ends, and has a quarter of that time to send it. */
const LAST_CHECK = 2000
/** With less grace than this, a hang cannot be told from a busy moment. */
const SHORTEST_CHECK = 500
/** If it stays silent, it is killed this much ahead of the master's own SIGKILL, whose advice is for a slow stop. */
const KILL_MARGIN = 100
/** A snapshot of a heap of several gigabytes takes minutes. */
const LONGEST_EXEMPTION = 600_000

interface Watched extends Beat {
  worker: WorkerInfo
  /** Time since its last beat, not counting time for which the master was blocked. */
  silence: number
  heardAt: number
  awaitsStack: boolean
  /** Set once it stops: when the master will kill it. */
  killAt?: number
}

export interface Watcher {
  /** Lets a worker be silent, until the function that it returns is called. */
  spare(worker: WorkerInfo): () => void
  /** Missing under `stack: false`. Resolves to undefined if the worker has not told within `wait`. */
  stackOf: ((worker: WorkerInfo, wait: number) => Promise<StackAnswer | undefined>) | undefined
}

type StackReader = () => Promise<StackAnswer | undefined>

export function listenForBeats(
  cluster: Cluster,
  { interval, timeout, bootTimeout, stack }: HeartbeatSettings,
): Watcher {
  const watched = new Map<number, Watched>()
  const channel = cluster.channel<Beat, 'ready'>('heartbeat')
  const exemptUntil = new Map<number, number>()
  const readers = new Map<number, StackReader>()

  let inspected = false
  cluster.beforeFork((fork) => {
    inspected = /--inspect-(brk|wait)/.test(`${fork.execArgv} ${process.env.NODE_OPTIONS}`)
    if (stack) fork.env[PIPE_VARIABLE] = String(fork.pipe((pipe, { id }) => readers.set(id, stackReader(pipe))))
  })
  cluster.on('fork', (worker) => {
    watched.set(worker.id, { worker, silence: 0, heardAt: now(), pastBoot: false, inspected, awaitsStack: false })
  })
  cluster.on('ready', (worker) => void channel.send(worker, 'ready'))
  cluster.on('leave', ({ id }, timeLeft) => checkBeforeKill(watched.get(id), timeLeft))
  cluster.on('stopping', () => {
    for (const entry of watched.values()) if (entry.killAt) checkBeforeKill(entry, cluster.grace)
  })
  cluster.on('exit', ({ id }) => {
    watched.delete(id)
    readers.delete(id)
  })
  channel.on((beat, { id }) => Object.assign(watched.get(id) ?? {}, beat, { silence: 0, heardAt: now() }))

  const limitOf = ({ pastBoot }: Watched): number => (pastBoot ? timeout : bootTimeout)
  const tick = Math.min(interval, (timeout - interval) / 4, (bootTimeout - interval) / 4)
  let lastTick = now()
  every(tick, () => {
    // A late tick means that the master was blocked or the machine suspended, which is not the workers' silence.
    const elapsed = Math.min(now() - lastTick, 2 * tick)
    lastTick = now()
    for (const entry of watched.values()) {
      entry.silence = canBeat(entry) ? entry.silence + elapsed : 0
      const isSilent = (): boolean => entry.silence >= limitOf(entry)
      const reason = `it was silent for ${limitOf(entry)} ms${entry.pastBoot ? '' : ' while booting'}`
      if (isSilent()) after(0, () => killIfHung(entry, isSilent, reason))
    }
  })

  /** A stopping worker closes its channel for its last steps. */
  function canBeat({ worker: { id }, killAt }: Watched): boolean {
    const isCutOff = killAt !== undefined && !nodeCluster.workers?.[id]?.isConnected()
    return watched.has(id) && !isCutOff && now() >= (exemptUntil.get(id) ?? 0)
  }

  /** Grace is usually shorter than `timeout`, so a hang would otherwise pass for a slow stop. */
  function checkBeforeKill(entry: Watched | undefined, timeLeft: number): void {
    if (!entry || now() + timeLeft > (entry.killAt ?? Infinity)) return
    entry.killAt = now() + timeLeft
    const checkTime = Math.min(LAST_CHECK, timeLeft)
    if (checkTime < SHORTEST_CHECK) return
    after(timeLeft - checkTime, () => {
      const askedAt = now()
      const isSilent = (): boolean => entry.heardAt < askedAt
      // A worker answers this message with a beat.
      void channel.send(entry.worker, 'ready')
      after(checkTime / 4, () =>
        killIfHung(entry, isSilent, 'its event loop was blocked when grace ended', entry.killAt),
      )
    })
  }

  /** A beat that comes before the worker's stack does, or before `graceEnd`, spares it. */
  async function killIfHung(entry: Watched, isSilent: () => boolean, reason: string, graceEnd = 0): Promise<void> {
    const isHung = (): boolean => isSilent() && canBeat(entry)
    const timeUntil = (time: number): number => time - KILL_MARGIN - now()
    if (!isHung() || entry.awaitsStack) return
    entry.awaitsStack = true
    const stackWait = Math.min(STACK_WAIT, timeUntil(entry.killAt ?? Infinity))
    const answer = await stackOf(entry.worker, stackWait)
    if (timeUntil(graceEnd) > 0) await new Promise<void>((resolve) => after(timeUntil(graceEnd), resolve))
    entry.awaitsStack = false
    if (!isHung()) return
    const name = nameOf(entry.worker)
    if (answer ? 'debugging' in answer : entry.inspected) {
      entry.silence = 0
      return cluster.log.info(`${name} is silent, but may be paused in a debugger`)
    }
    if (answer && 'frames' in answer) cluster.log.error(`${name} hangs here:`, answer.frames.join('\n'))
    watched.delete(entry.worker.id)
    cluster.kill(entry.worker, stack && !answer ? `${reason}, and its stack could not be read` : reason)
  }

  function spare({ id }: WorkerInfo): () => void {
    exemptUntil.set(id, now() + LONGEST_EXEMPTION)
    return () => exemptUntil.delete(id)
  }

  async function stackOf({ id }: WorkerInfo, wait: number): Promise<StackAnswer | undefined> {
    const answer = readers.get(id)?.()
    return answer && (await within(wait, answer)) ? answer : undefined
  }

  return { spare, stackOf: stack ? stackOf : undefined }
}

/** Callers share the question that is under way, since the thread would take that one's pause for a breakpoint. */
function stackReader(pipe: Duplex): StackReader {
  let asked: Deferred<StackAnswer | undefined> | undefined
  let text = ''
  pipe.setEncoding('utf8').on('error', () => {})
  pipe.on('data', (chunk: string) => {
    text += chunk
    if (!text.endsWith('\n')) return
    asked?.resolve(attempt(() => JSON.parse(text.trimEnd().split('\n').at(-1) ?? '')))
    asked = undefined
    text = ''
  })
  return async () => {
    if (!pipe.writable) return undefined
    if (!asked) pipe.write('?')
    asked ??= deferred()
    return asked.promise
  }
}
