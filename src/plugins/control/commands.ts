// Runs in the master: does what throngctl asks. Each command resolves to its result once the work is done.
import { isAbsolute } from 'node:path'
import type { Cluster, ClusterEvents, WorkerInfo } from '../../contract'
import { advice } from '../../kit/advice'
import { after, every, now } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import { nameOf } from '../../kit/log'
import { integer, invalid } from '../../kit/readers'
import type { HeartbeatPlugin } from '../heartbeat'
import type { Caller } from './caller'
import { trackHello } from './hello'
import { MAX_PROFILE_SECONDS, type Task } from './protocol'
import { reloaderOf, trackStatus } from './status'
import { trackStart } from './wait'
import { WorkerTasks } from './workers'

export type CommandHandler = (request: Record<string, unknown>, caller: Caller) => unknown

/**
 * Time for new workers to get ready. `grace` is added to it, for the workers that are retired. After that, or if a new
 * worker crashes, `scale` fails while the master keeps trying.
 */
const SCALE_TIMEOUT = 60_000
const STACK_TIMEOUT = 3000
/** A stack is read only while JavaScript runs, so an idle worker is given something to do this often. */
const WAKE_INTERVAL = 100

export function commandsFor(cluster: Cluster): Map<string, CommandHandler> {
  const tasks = new WorkerTasks(cluster)
  const status = trackStatus(cluster, tasks)
  const hello = trackHello(cluster)
  const untilServing = trackStart(cluster)
  /** The ids of the workers that are making a profile or a heap snapshot. */
  const recording = new Set<number>()
  const heartbeat = cluster.plugins.find(({ name }) => name === 'heartbeat') as HeartbeatPlugin | undefined
  const stackRemedy = advice('list heartbeat(), with its stack on,', 'leave out --no-stack')
  /** When each worker that drains gets SIGKILL. */
  const killAt = new Map<number, number>()
  cluster.on('leave', ({ id }, timeLeft) => timeLeft > 0 && killAt.set(id, now() + timeLeft))
  // In a later tick, so that a reload's own listener still finds the worker.
  cluster.on('exit', ({ id }) => process.nextTick(() => killAt.delete(id)))
  let stopping = false
  cluster.on('stopping', () => {
    stopping = true
  })

  async function reload(request: Record<string, unknown>, caller: Caller): Promise<void> {
    const reloader = reloaderOf(cluster)
    if (!reloader)
      throw new Error("this cluster cannot reload: add reload() from 'thronged/reload' to its plugins, and restart")
    const { from } = request
    if (from !== undefined && (typeof from !== 'string' || !isAbsolute(from)))
      throw invalid('from', 'an absolute path', from)
    if (reloader.last?.result === 'running') caller.step('another reload is under way, and this one follows it')
    const onExit = (...[worker, , , cause, how]: ClusterEvents['exit']): void => {
      if (killAt.has(worker.id) && (cause === 'kill' || cause === 'crash')) caller.step(`${nameOf(worker)} ${how}`)
    }
    const stopSteps = (): void => {
      reloader.progress.off('step', caller.step)
      cluster.off('exit', onExit)
    }
    reloader.progress.on('step', caller.step)
    cluster.on('exit', onExit)
    void caller.closed.then(stopSteps)
    await reloader.now(from).finally(stopSteps)
    for (const worker of cluster.workers().filter(({ id }) => killAt.has(id))) {
      const seconds = Math.ceil(((killAt.get(worker.id) as number) - now()) / 1000)
      const limit = seconds === Infinity ? '' : `, and is killed unless it exits within ${seconds} s`
      caller.step(`${nameOf(worker)} still drains${limit}; the new code serves`)
    }
  }

  async function scale(request: Record<string, unknown>, caller: Caller): Promise<number> {
    if (stopping) throw new Error('the cluster is stopping')
    const before = cluster.count
    cluster.scale(request.count as number)
    const { count } = cluster
    const outcome = deferred<number>()
    const check = (): void => {
      const isServed = Array.from({ length: count }, (_, slot) => cluster.owner(slot)).every(Boolean)
      if (stopping) outcome.reject(new Error('the cluster is stopping'))
      else if (cluster.count !== count) outcome.reject(new Error(`the count was changed to ${cluster.count} meanwhile`))
      else if (isServed && cluster.workers().every(({ slot }) => slot < count)) outcome.resolve(count)
    }
    const onExit = ({ id, slot }: WorkerInfo, _code: unknown, _signal: unknown, cause: string, how: string): void => {
      if (cause === 'crash' && slot >= before && slot < count)
        outcome.reject(new Error(`worker ${id} ${how}; the master keeps trying`))
      check()
    }
    const cancel = after(SCALE_TIMEOUT + cluster.grace, () =>
      outcome.reject(new Error('the workers did not get ready in time')),
    )
    cluster.on('ready', check).on('fork', check).on('stopping', check).on('exit', onExit)
    void caller.closed.then(() => outcome.resolve(count))
    check()
    return outcome.promise.finally(() => {
      cancel()
      cluster.off('ready', check).off('fork', check).off('stopping', check).off('exit', onExit)
    })
  }

  /** Never resolves: the result is the master's exit code, which is sent as the master exits. */
  function stop(_request: unknown, caller: Caller): Promise<never> {
    const sendCode = (code: number): void => void caller.send({ result: code })
    process.once('exit', sendCode)
    void caller.closed.then(() => process.off('exit', sendCode))
    void cluster.stop()
    return new Promise(() => {})
  }

  /** Has a worker make a profile or a heap snapshot, and sends it on as fast as the caller reads. */
  async function record(request: Record<string, unknown>, caller: Caller, task: Task): Promise<WorkerInfo> {
    const slot = integer('the slot', request.slot, 0) ?? 0
    const worker = cluster.owner(slot)
    if (!worker) throw new Error(slot < cluster.count ? `slot ${slot} has no ready worker` : `there is no slot ${slot}`)
    if (!(await tasks.figuresOf(worker))) {
      const first = heartbeat?.stackOf ? '' : `${stackRemedy} and after a restart `
      throw new Error(`${nameOf(worker)} is hung; ${first}throngctl stack ${slot} shows where`)
    }
    if (recording.has(worker.id)) throw new Error(`${nameOf(worker)} is being recorded already`)
    recording.add(worker.id)
    const resumeHeartbeat = task.task === 'heap' ? heartbeat?.spare?.(worker) : undefined
    const drop = (): Promise<unknown> => tasks.ask(worker, { task: 'drop' }).catch(() => {})
    try {
      caller.step(`${task.task === 'heap' ? 'taking a heap snapshot of' : 'profiling'} ${nameOf(worker)}`)
      await Promise.race([tasks.ask(worker, task), caller.closed])
      for (let part: unknown = ''; typeof part === 'string' && (await caller.send({ part })); ) {
        part = await tasks.ask(worker, { task: 'read' })
      }
      return worker
    } finally {
      // The worker answers `drop` only after a snapshot has ended, so heartbeat does not resume while it is blocked.
      await drop()
      resumeHeartbeat?.()
      recording.delete(worker.id)
    }
  }

  /** Resolves to a heading and the frames, a line each. The worker may be one that hangs in its boot or its stop. */
  async function stack(request: Record<string, unknown>): Promise<string[]> {
    const slot = integer('the slot', request.slot, 0) ?? 0
    const worker = cluster.slots()[slot]?.worker ?? cluster.workers().find((one) => one.slot === slot)
    if (!heartbeat?.stackOf) throw new Error(`this cluster cannot show a stack: ${stackRemedy} and restart`)
    if (!worker) throw new Error(slot < cluster.count ? `slot ${slot} has no worker` : `there is no slot ${slot}`)
    const isHung = !(await tasks.figuresOf(worker))
    const stopWaking = every(WAKE_INTERVAL, () => void tasks.figuresOf(worker))
    const answer = await heartbeat.stackOf(worker, STACK_TIMEOUT).finally(stopWaking)
    const name = nameOf(worker)
    if (!answer) throw new Error(`${name} has shown no stack; it may be blocked outside JavaScript, as in execSync()`)
    if ('debugging' in answer) throw new Error(`${name} is paused in a debugger`)
    return [`${name} ${isHung ? 'hangs' : 'is not hung, and at one moment was'} here:`, ...answer.frames]
  }

  const profile: CommandHandler = (request, caller) => {
    const { seconds } = request
    if (typeof seconds === 'number' && seconds > 0 && seconds <= MAX_PROFILE_SECONDS)
      return record(request, caller, { task: 'profile', seconds })
    throw invalid('seconds', `a number above 0 and up to ${MAX_PROFILE_SECONDS}`, seconds)
  }
  const heap: CommandHandler = (request, caller) => record(request, caller, { task: 'heap' })
  const wait: CommandHandler = (_request, caller) => untilServing(caller)
  return new Map(Object.entries({ hello, status, wait, reload, scale, stop, profile, heap, stack }))
}
