// Runs in the master: what is learnt of one successor while it is on trial.

import { existsSync } from 'node:fs'
import { join } from 'node:path'
import type { Duplex } from 'node:stream'
import type { Fork, MasterChannel, WorkerInfo } from '../../contract'
import { within } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import { isNodeItself } from '../../node/runtime'
import type { CheckOrder, CheckResult } from './check'

/** The last of a dead successor's pipe is read within a turn or two of its exit. */
const LAST_WORDS = 100

export class Trial {
  /** Undefined where the reload only joined a replacement that another had begun. */
  worker: WorkerInfo | undefined
  forked = false
  /** Why its check has not passed yet. */
  checkFailure: string | undefined
  private readonly passed = deferred()
  private pipe: Duplex | undefined
  private errors = ''

  prepare(fork: Fork): void {
    this.forked = true
    fork.onStart((worker) => {
      this.worker = worker
    })
    const preload = findPreload()
    if (!preload) return
    fork.execArgv.push(`--require=${preload}`)
    const fd = fork.pipe((pipe) => {
      this.pipe = pipe.setEncoding('utf8').on('error', () => {})
      pipe.on('data', (text: string) => {
        this.errors += text
      })
    })
    fork.env.THRONGED_ERRORS_FD = String(fd)
  }

  check(channel: MasterChannel<CheckResult, CheckOrder>, worker: WorkerInfo, path: string | undefined): Promise<void> {
    this.checkFailure = 'no answer'
    void channel.send(worker, { path })
    return this.passed.promise
  }

  hear({ failure }: CheckResult): void {
    this.checkFailure = failure
    if (failure === undefined) this.passed.resolve()
  }

  /** The stack of its last uncaught error, if it had one. */
  async lastError(): Promise<string | undefined> {
    const { pipe } = this
    if (pipe && !pipe.closed) await within(LAST_WORDS, new Promise((resolve) => pipe.once('close', resolve)))
    return this.errors.split('\0').at(-1) || undefined
  }

  close(): void {
    this.pipe?.destroy()
  }
}

/** An app's bundle has no such file, and Bun, Deno and a Node under `--permission` could not load it. */
function findPreload(): string | undefined {
  if (!isNodeItself() || 'permission' in process || typeof __dirname !== 'string') return undefined
  // Beside this file, or as seen from the command, which this file is joined into.
  const places = [join(__dirname, 'preload.js'), join(__dirname, '../plugins/reload/preload.js')]
  return places.find((path) => /dist.plugins.reload.preload\.js$/.test(path) && existsSync(path))
}
