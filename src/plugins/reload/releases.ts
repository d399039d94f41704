// Runs in the master: which release each worker runs, and which the next one is forked from.

import { existsSync } from 'node:fs'
import { join, relative, resolve } from 'node:path'
import type { Cluster, Fork } from '../../contract'
import { takeEnvFiles } from '../../kit/env-files'
import { originOf } from '../../kit/origin'
import { Environment } from './environment'
import type { Paths } from './release'
import { Release } from './release'

export class Releases {
  /** The last that served in every slot. Undefined until the first fork, which shows the paths. */
  private good: Release | undefined
  private start: { paths: Paths; environment: Environment } | undefined
  /** The slots that a reload in progress has replaced. */
  private readonly ahead = new Map<number, Release>()
  private readonly byWorker = new Map<number, Release>()
  private generations = 0

  constructor(
    private readonly cluster: Cluster,
    private readonly envFiles: readonly string[],
  ) {
    cluster.beforeFork((fork) => {
      const release = fork.tag instanceof Release ? fork.tag : (this.ahead.get(fork.slot) ?? this.lastGood(fork))
      release.applyTo(fork)
      // Node would read the files as they are now, whatever release this is.
      if (this.start?.environment.replacesFlags) fork.execArgv = takeEnvFiles(fork.execArgv).rest
      fork.onStart(({ id }) => this.byWorker.set(id, release))
    })
    cluster.on('exit', ({ id }) => setImmediate(() => this.byWorker.delete(id)))
  }

  of(worker: { id: number } | undefined): Release | undefined {
    return worker && this.byWorker.get(worker.id)
  }

  /** What is on disk now. Undefined before the first fork, when that is what every worker will run anyway. */
  next(): Release | undefined {
    if (!this.start) return undefined
    const { paths, environment } = this.start
    const env = environment.read(paths.cwd)
    return new Release(++this.generations, paths, env)
  }

  advance(slot: number, release: Release): void {
    this.ahead.set(slot, release)
  }

  accept(release: Release): void {
    this.ahead.clear()
    this.good?.close()
    this.good = release
  }

  /** Gives a release up. Returns the one to go back to, unless that has been overwritten or deleted. */
  refuse(release: Release): Release | undefined {
    const { good, start } = this
    this.ahead.clear()
    const canGoBack = good?.isOnDisk && !good.sharesFilesWith(release)
    release.close()
    // Whoever is forked from now on runs the refused code, though with the old variables.
    if (!canGoBack && good && start) this.accept(new Release(release.generation, start.paths, good.env))
    return canGoBack ? good : undefined
  }

  private lastGood(fork: Fork): Release {
    if (!this.start) {
      const origin = originOf(process.cwd(), fork.entry)
      const paths = { cwd: fork.cwd ? resolve(fork.cwd) : origin.cwd, entry: origin.entry, module: fork.module }
      // A module below the working directory moves with it.
      const below = fork.module && relative(process.cwd(), fork.module)
      if (below && !below.startsWith('..')) paths.module = join(origin.cwd, below)
      this.start = { paths, environment: new Environment(this.envFiles, fork.execArgv, paths.cwd, this.cluster.log) }
    }
    const { paths } = this.start
    if (!this.good) this.good = this.next() as Release
    else if (!this.good.isOnDisk) {
      if (!existsSync(paths.cwd))
        throw new Error(`the folder ${paths.cwd} has been deleted; restart from the current release`)
      this.cluster.log.info(`${this.good.folder} is gone, so workers are forked from what is on disk now`)
      const replaced = this.good
      this.good = new Release(++this.generations, paths, replaced.env)
      replaced.close()
    }
    return this.good
  }
}
