// Runs in a worker: beats, and runs the periodic tasks.
import type { Self } from '../../contract'
import { advice } from '../../kit/advice'
import { builtin } from '../../kit/builtin'
import { every, LONGEST_TIMER } from '../../kit/clock'
import { stackOf, textOf } from '../../kit/log'
import { loadModule } from '../../kit/modules'
import { startThread } from '../../kit/thread'
import { isBun } from '../../node/runtime'
import { type Beat, type HeartbeatSettings, PIPE_VARIABLE, type ThreadData } from './protocol'

/** The build puts the text of that file here, since a bundle has no file to read it from. */
const THREAD_SOURCE = '<text of plugins/heartbeat/thread.js>'

const NO_STACK = 'heartbeat cannot tell where a worker hangs'

export function beat(self: Self, { interval, timeout, stack, actives }: HeartbeatSettings): void {
  const channel = self.channel<'ready', Beat>('heartbeat')
  const inspector = process.features.inspector ? builtin('inspector') : undefined
  const beats = new Int32Array(new SharedArrayBuffer(4))
  const tasks = actives.map((active) => task(self, active))
  let pastBoot = false
  const send = (): void => {
    Atomics.add(beats, 0, 1)
    void channel.send({ pastBoot, inspected: inspector?.url() !== undefined })
  }
  const endBoot = (): void => {
    pastBoot = true
    send()
  }
  self.onServer(endBoot)
  channel.on(endBoot)
  every(interval, () => {
    send()
    if (!self.signal.aborted) for (const run of tasks) run()
  })
  send()
  const fd = Number(process.env[PIPE_VARIABLE])
  if (stack && (!inspector || isBun()))
    self.log.once(`${NO_STACK}: this runtime has no inspector for it; ${advice('set stack: false', 'add --no-stack')}`)
  else if (stack && fd) {
    const checkInterval = Math.min(timeout, LONGEST_TIMER)
    startStackThread(self, { fd, beats, checkInterval, sourceMaps: process.sourceMapsEnabled })
  }
}

function startStackThread(self: Self, data: ThreadData): void {
  startThread(THREAD_SOURCE, data, (error) => self.log.once(`${NO_STACK}: ${textOf(error)}`))
}

/** Wraps an active so that it never overlaps itself, and its failure is only logged. */
function task(self: Self, active: HeartbeatSettings['actives'][number]): () => void {
  let running = false
  const run = async (): Promise<void> => {
    const action = typeof active === 'string' ? await loadModule(active) : active
    if (typeof action !== 'function') throw new TypeError('the module must export a function')
    await action(self)
  }
  const name = typeof active === 'string' ? active : active.name || '(anonymous)'
  return () => {
    if (running) return
    running = true
    void run()
      .catch((error) => self.log.error(`the active ${name} failed in worker ${self.id}`, stackOf(error)))
      .finally(() => {
        running = false
      })
  }
}
