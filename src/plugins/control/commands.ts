// Runs in the master: does what throngctl asks. Each command resolves to its result when that is so.
import type { Cluster, WorkerInfo } from '../../contract'
import { after } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import { nameOf } from '../../kit/log'
import { originOf } from '../../kit/origin'
import { integer, invalid } from '../../kit/readers'
import type { HeartbeatPlugin } from '../heartbeat'
import type { Caller } from './caller'
import type { Hello, Task } from './protocol'
import { MOST_SECONDS } from './protocol'
import { followStatus, reloaderOf } from './status'
import { Workers } from './workers'

type Command = (request: Record<string, unknown>, caller: Caller) => unknown

/** For new workers to get ready. Those that go have `grace` besides. */
const SCALE_TIME = 60_000

export function commandsFor(cluster: Cluster): Map<string, Command> {
  const workers = new Workers(cluster)
  const status = followStatus(cluster, workers)
  const entry = process.argv[1] ?? ''
  const hello: Hello = { pid: process.pid, entry, folders: [originOf(process.cwd(), entry).cwd, process.cwd()] }
  const recording = new Set<number>()
  let stopping = false
  cluster.on('stopping', () => {
    stopping = true
  })

  async function reload(_request: unknown, caller: Caller): Promise<void> {
    const reloader = reloaderOf(cluster)
    if (!reloader)
      throw new Error("this cluster cannot reload: add reload() from 'thronged/reload' to its plugins, and restart")
    if (reloader.last?.result === 'running') caller.step('another reload is under way, and this one follows it')
    const stopTelling = (): unknown => reloader.progress.off('step', caller.step)
    reloader.progress.on('step', caller.step)
    void caller.gone.then(stopTelling)
    await reloader.now().finally(stopTelling)
  }

  async function scale(request: Record<string, unknown>, caller: Caller): Promise<number> {
    if (stopping) throw new Error('the cluster is stopping')
    const before = cluster.count
    cluster.scale(request.count as number)
    const { count } = cluster
    const outcome = deferred<number>()
    const look = (): void => {
      const isServed = Array.from({ length: count }, (_, slot) => cluster.owner(slot)).every(Boolean)
      if (stopping) outcome.reject(new Error('the cluster is stopping'))
      else if (cluster.count !== count) outcome.reject(new Error(`the count was changed to ${cluster.count} meanwhile`))
      else if (isServed && cluster.workers().every(({ slot }) => slot < count)) outcome.resolve(count)
    }
    const onExit = ({ id, slot }: WorkerInfo, _code: unknown, _signal: unknown, cause: string, how: string): void => {
      if (cause === 'crash' && slot >= before && slot < count)
        outcome.reject(new Error(`worker ${id} ${how}; the master keeps trying`))
      look()
    }
    const cancel = after(SCALE_TIME + cluster.grace, () =>
      outcome.reject(new Error('the workers did not get ready in time')),
    )
    cluster.on('ready', look).on('fork', look).on('stopping', look).on('exit', onExit)
    void caller.gone.then(() => outcome.resolve(count))
    look()
    return outcome.promise.finally(() => {
      cancel()
      cluster.off('ready', look).off('fork', look).off('stopping', look).off('exit', onExit)
    })
  }

  /** Its result is written as the master exits. */
  function stop(_request: unknown, caller: Caller): Promise<never> {
    const tell = (code: number): void => void caller.send({ result: code })
    process.once('exit', tell)
    void caller.gone.then(() => process.off('exit', tell))
    void cluster.stop()
    return new Promise(() => {})
  }

  /** Has a worker make a file, and passes that on as fast as the caller takes it. */
  async function record(request: Record<string, unknown>, caller: Caller, task: Task): Promise<WorkerInfo> {
    const slot = integer('the slot', request.slot, 0) ?? 0
    const worker = cluster.owner(slot)
    if (!worker) throw new Error(slot < cluster.count ? `slot ${slot} has no ready worker` : `there is no slot ${slot}`)
    if (!(await workers.figuresOf(worker))) throw new Error(`${nameOf(worker)} is hung; heartbeat() would log where`)
    if (recording.has(worker.id)) throw new Error(`${nameOf(worker)} is being recorded already`)
    recording.add(worker.id)
    const heartbeat = cluster.plugins.find(({ name }) => name === 'heartbeat') as HeartbeatPlugin | undefined
    const watchAgain = task.task === 'heap' ? heartbeat?.spare?.(worker) : undefined
    const drop = (): Promise<unknown> => workers.ask(worker, { task: 'drop' }).catch(() => {})
    try {
      caller.step(`${task.task === 'heap' ? 'taking a heap snapshot of' : 'profiling'} ${nameOf(worker)}`)
      await Promise.race([workers.ask(worker, task), caller.gone])
      for (let part: unknown = ''; typeof part === 'string' && (await caller.send({ part })); ) {
        part = await workers.ask(worker, { task: 'read' })
      }
      return worker
    } finally {
      // The worker answers only when it is free again.
      await drop()
      watchAgain?.()
      recording.delete(worker.id)
    }
  }

  const profile: Command = (request, caller) => {
    const { seconds } = request
    if (typeof seconds === 'number' && seconds > 0 && seconds <= MOST_SECONDS)
      return record(request, caller, { task: 'profile', seconds })
    throw invalid('seconds', `a number above 0 and up to ${MOST_SECONDS}`, seconds)
  }
  const heap: Command = (request, caller) => record(request, caller, { task: 'heap' })
  return new Map(Object.entries({ hello: () => hello, status, reload, scale, stop, profile, heap }))
}
