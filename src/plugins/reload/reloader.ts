// Runs in the master: replaces every worker with one that runs the code now on disk.
import { realpathSync } from 'node:fs'
import { join, relative } from 'node:path'
import type { Cluster, WorkerInfo } from '../../contract'

export interface ReloadSettings {
  batch: number
  settle: number
  timeout: number
  signals: readonly string[]
}

export class Reloader {
  private running: Promise<void> | undefined
  private next: Promise<void> | undefined
  private newestId = 0
  private stopping = false
  /** The slots whose latest worker was ended by a reload signal. */
  private readonly signalled = new Set<number>()

  constructor(
    private readonly cluster: Cluster,
    private readonly settings: ReloadSettings,
  ) {
    followSymlinkedRelease(cluster)
    cluster.on('fork', ({ id, slot }) => {
      this.newestId = id
      this.signalled.delete(slot)
    })
    cluster.on('exit', ({ slot }, _code, signal) => {
      if (signal && this.settings.signals.includes(signal)) this.signalled.add(slot)
    })
    cluster.on('stopping', () => {
      this.stopping = true
    })
  }

  /** A reload in progress may have read the code too early, so those asked for meanwhile merge into one more. */
  now(): Promise<void> {
    if (this.next) return this.next
    const start = (): Promise<void> => {
      this.next = undefined
      this.running = this.run().finally(() => {
        this.running = undefined
      })
      return this.running
    }
    if (!this.running) return start()
    this.next = this.running.then(start, start)
    return this.next
  }

  /** For callers with nobody to tell: the log has the reason. */
  request(): void {
    this.now().catch(() => {})
  }

  private async run(): Promise<void> {
    const { cluster } = this
    const lastOld = this.newestId
    const isOld = ({ id }: WorkerInfo): boolean => id <= lastOld
    cluster.log.info('reloading')
    for (let slot = 0; slot < cluster.count; slot += this.settings.batch) {
      const size = Math.min(this.settings.batch, cluster.count - slot)
      const results = await Promise.allSettled(Array.from({ length: size }, (_, at) => this.renew(slot + at, isOld)))
      const failure = results.find((result) => result.status === 'rejected')
      if (!failure) continue
      const old = cluster.workers().filter((worker) => isOld(worker) && worker.state === 'ready').length
      const rest = ['no old worker is serving', 'the old worker keeps serving'][old]
      const message = `reload abandoned: ${failure.reason.message}; ${rest ?? `the ${old} old workers keep serving`}`
      cluster.log[this.stopping ? 'info' : 'error'](message)
      throw new Error(`thronged: ${message}`)
    }
    cluster.log.info('reloaded')
  }

  private async renew(slot: number, isOld: (worker: WorkerInfo) => boolean): Promise<void> {
    const { settle, timeout } = this.settings
    for (let attempt = 1; slot < this.cluster.count; attempt++) {
      try {
        // This may join a replacement that began before the reload, and so runs old code.
        if (!isOld(await this.cluster.replace({ slot }, { settle, timeout }))) return
      } catch (error) {
        // A signal sent to the whole group ends a successor that has not reached throng(): no fault of its code.
        // The master may see that exit before its own copy of the signal, which asks for the next reload.
        const signalled = this.signalled.delete(slot) && (attempt === 1 || this.next !== undefined)
        if (slot < this.cluster.count && !signalled) throw error
      }
    }
  }
}

/** After `cd current`, Node knows only the release that the link pointed to. The shell's PWD still names the link. */
function followSymlinkedRelease(cluster: Cluster): void {
  const { PWD } = process.env
  const [, entry] = process.argv
  const cwd = process.cwd()
  try {
    if (!PWD || !entry || PWD === cwd || realpathSync(PWD) !== cwd) return
  } catch {
    return
  }
  cluster.beforeFork((fork) => {
    fork.cwd ??= PWD
    if (fork.entry === entry && !relative(cwd, entry).startsWith('..')) fork.entry = join(PWD, relative(cwd, entry))
  })
}
