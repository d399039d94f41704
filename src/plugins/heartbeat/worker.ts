// Runs in a worker: beats, and runs the periodic tasks.
import { readFileSync } from 'node:fs'
import type { Self } from '../../contract'
import { builtin } from '../../kit/builtin'
import { every, LONGEST_TIMER } from '../../kit/clock'
import { stackOf, textOf } from '../../kit/log'
import { loadModule } from '../../kit/modules'
import { startThread } from '../../kit/thread'
import { type Beat, PIPE_VARIABLE, type Settings, type ThreadData } from './protocol'

export function beat(self: Self, { interval, timeout, stack, actives }: Settings): void {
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
  if (stack && inspector && fd) startWatcher(self, { fd, beats, patience: Math.min(timeout, LONGEST_TIMER) })
}

function startWatcher(self: Self, data: ThreadData): void {
  // Read now, since a later plugin may give up the right to.
  const source = readFileSync(require.resolve('./thread'), 'utf8')
  startThread(source, data, (error) => self.log.once(`heartbeat cannot tell where a worker hangs: ${textOf(error)}`))
}

/** Wraps an active so that it never overlaps itself and never throws. */
function task(self: Self, active: Settings['actives'][number]): () => void {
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
