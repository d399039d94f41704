// Runs in a worker: measures and records itself when the master asks. Until then it does nothing.
import type { Session } from 'node:inspector'
import type { Self } from '../../contract'
import { builtin } from '../../kit/builtin'
import { after, now, within } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import { textOf } from '../../kit/log'
import { residentMemory } from '../../kit/memory'
import type { Figures, Task, TaskRequest, TaskResult } from './protocol'

/** CPU and event-loop use are measured over this long. */
const MEASURING_TIME = 200
/** A recording is sent to the master in parts of at most this size. */
const PART_BYTES = 2 ** 19

export function answerTasks(self: Self): void {
  const channel = self.channel<TaskRequest, TaskResult>('control')
  let recording: Recording | undefined

  async function perform(task: Task): Promise<unknown> {
    if (task.task === 'figures') return measure(self)
    if (task.task === 'read') return recording?.read()
    recording?.drop()
    recording = task.task === 'drop' ? undefined : new Recording()
    return task.task === 'profile' ? recording?.profile(task.seconds) : recording?.snapshot()
  }

  channel.on((task) =>
    perform(task).then(
      (value) => channel.send({ ref: task.ref, value }),
      (error) => channel.send({ ref: task.ref, error: `worker ${self.id} cannot do that: ${textOf(error)}` }),
    ),
  )
  // A heap snapshot can take a worker past recycle's limit. The retiring worker then waits until the file has been read.
  self.onStop(() => recording && process.connected && within(self.grace / 2, recording.finish()))
}

async function measure(self: Self): Promise<Figures> {
  const began = { at: now(), cpu: process.cpuUsage(), idle: performance.nodeTiming?.idleTime }
  await new Promise<void>((resolve) => after(MEASURING_TIME, resolve))
  const [elapsed, { user, system }] = [now() - began.at, process.cpuUsage(began.cpu)]
  const share = (time: number): number => Math.round((Math.max(time, 0) / elapsed) * 100) / 100
  return {
    memory: residentMemory() ?? null,
    cpu: share((user + system) / 1000),
    eventLoop: share(elapsed - (performance.nodeTiming?.idleTime - began.idle)),
    connections: self.connections(),
    requests: self.requests(),
  }
}

type Post = (method: string) => Promise<unknown>

/** Runs `work` with an inspector session inside this process, which opens no debugger port. */
async function inSession(work: (post: Post, session: Session) => Promise<unknown>): Promise<void> {
  const session: Session = new (builtin('inspector').Session)()
  const post: Post = (method) =>
    new Promise((resolve, reject) => session.post(method, (error, result) => (error ? reject(error) : resolve(result))))
  session.connect()
  await work(post, session).finally(() => session.disconnect())
}

class Recording {
  private readonly parts: Buffer[] = []
  private readonly cutShort = deferred()
  private readonly dropped = deferred()

  profile(seconds: number): Promise<void> {
    return inSession(async (post) => {
      await post('Profiler.enable')
      // V8 attributes the time of an already inlined function to its caller. Turning coverage on makes V8 recompile.
      if (!process.env.NODE_V8_COVERAGE)
        await post('Profiler.startPreciseCoverage').then(() => post('Profiler.stopPreciseCoverage'))
      await post('Profiler.start')
      await within(seconds * 1000, this.cutShort.promise)
      this.parts.push(Buffer.from(JSON.stringify(Object(await post('Profiler.stop')).profile)))
    })
  }

  /** Uses the inspector, because the stream of `v8.getHeapSnapshot()` can take minutes to read on Node 20.19. */
  snapshot(): Promise<void> {
    return inSession((post, session) => {
      session.on('HeapProfiler.addHeapSnapshotChunk', ({ params }) => this.parts.push(Buffer.from(params.chunk)))
      return post('HeapProfiler.takeHeapSnapshot')
    })
  }

  /** The next part of the file in base64, or undefined at its end. */
  read(): string | undefined {
    const next = this.parts.shift()
    if (next && next.length > PART_BYTES) this.parts.unshift(next.subarray(PART_BYTES))
    return next?.toString('base64', 0, PART_BYTES)
  }

  /** Ends a profile early, and resolves once the master has read or dropped the file. */
  finish(): Promise<void> {
    this.cutShort.resolve()
    return this.dropped.promise
  }

  drop(): void {
    this.cutShort.resolve()
    this.dropped.resolve()
  }
}
