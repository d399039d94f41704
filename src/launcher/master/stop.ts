// Runs in the master: the one way by which the cluster ends, whatever the cause.
import nodeCluster from 'node:cluster'
import { after, now, within } from '../../kit/clock'
import { flushOutput, runHooks } from '../../kit/exit'
import { stackOf } from '../../kit/log'
import { dropStalledOutput } from '../../node/output'
import type { Config } from '../options'
import { MASTER_TIMES } from '../times'
import type { Supervisor } from './supervisor'

/**
 * The phase only ever moves down this list.
 * - `running`: the workers serve.
 * - `delayed`: a signal has come, and they still serve until the `beforeStop` hooks are done.
 * - `over`: the cluster has ended by itself. Work that the master has of its own goes on.
 * - `stopping`: the cluster ends, and the master with it: at grace, or a second later if its hooks still run.
 */
type Phase = 'running' | 'delayed' | 'over' | 'stopping'

export class MasterStop {
  phase: Phase = 'running'
  readonly hooks: (() => unknown)[] = []
  /** These delay a stop by signal until they have finished. */
  readonly beforeStopHooks: ((signal: string) => unknown)[] = []
  /** The plugins' master halves and the master function, which may yet add hooks when a signal interrupts them. */
  preparing: Promise<void> | undefined
  private ended: Promise<void> | undefined
  private firstInterruptAt = Infinity

  constructor(
    private readonly config: Config,
    private readonly supervisor: Supervisor,
  ) {}

  onSignal(signal: NodeJS.Signals): void {
    if (signal === 'SIGINT') {
      this.firstInterruptAt = Math.min(this.firstInterruptAt, now())
      if (now() - this.firstInterruptAt > MASTER_TIMES.secondInterrupt) return this.killAll()
    }
    if (this.beforeStopHooks.length === 0 || this.ended) void this.begin('stopping', signal)
    // The hooks run once, and again on SIGINT, so that Ctrl-C need not wait out a delay that SIGTERM began.
    else if (this.phase === 'running' || signal === 'SIGINT') {
      this.phase = 'delayed'
      const report = (error: unknown): void => this.config.log.error('a beforeStop hook failed', stackOf(error))
      const running = this.beforeStopHooks.map(async (hook) => hook(signal)).map((done) => done.catch(report))
      void Promise.all(running).then(() => this.begin('stopping', signal))
    }
  }

  /** No worker will be forked again. `trouble` says why, unless the end is a clean one. */
  noWorkersLeft(trouble?: string): void {
    if (trouble) {
      this.config.log.error(trouble)
      process.exitCode = 1
    }
    void this.begin(trouble ? 'stopping' : 'over')
  }

  /** Resolves when the workers are gone and the hooks have run. */
  begin(phase: 'over' | 'stopping', signal?: NodeJS.Signals): Promise<void> {
    const deadline = now() + this.config.grace
    const isFirst = this.ended === undefined
    this.ended ??= this.endCluster(deadline, signal)
    if (this.phase !== 'stopping') {
      this.phase = phase
      if (phase === 'stopping') void this.ended.then(() => exitAt(deadline))
    }
    // Last, since a listener may call stop().
    if (isFirst) this.supervisor.events.emit('stopping')
    return this.ended
  }

  private killAll(): void {
    void this.begin('stopping', 'SIGINT')
    process.exitCode = 1
    for (const child of this.supervisor.children) child.kill('SIGINT came a second time')
    after(MASTER_TIMES.toExit, () => process.exit())
  }

  private async endCluster(deadline: number, signal: NodeJS.Signals | undefined): Promise<void> {
    const { log, stopSignal } = this.config
    log.info(signal ? `stopping on ${signal}` : 'stopping')
    // Workers that the app forked itself get the signal, as under throng.
    for (const worker of Object.values(nodeCluster.workers ?? {})) {
      if (worker && !this.supervisor.find(worker.id)) worker.process.kill(signal ?? stopSignal)
    }
    if (!(await this.supervisor.stop('stop', signal))) process.exitCode = 1
    if (signal) await within(deadline - now(), Promise.allSettled([this.preparing]))
    const { least, most } = MASTER_TIMES.hooks
    const time = Math.min(Math.max(deadline - now(), least), most)
    if (await within(time, runHooks(this.hooks, log))) return
    log.warn(`the master's onStop hooks were not done after ${Math.round(time)} ms; move slow cleanup into the workers`)
  }
}

/** Ends a master that has not run out of work by `deadline`. */
function exitAt(deadline: number): void {
  const { toExit } = MASTER_TIMES
  dropStalledOutput(() => deadline - now())
  after(Math.max(deadline - now(), toExit), () => within(toExit, flushOutput()).then(() => process.exit()))
}
