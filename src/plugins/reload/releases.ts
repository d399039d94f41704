// Runs in the master: which release each worker runs, and which the next one is forked from.
import { join, relative, resolve } from 'node:path'
import type { Cluster, Fork } from '../../contract'
import { isInside, isMissing, originOf } from '../../kit/origin'
import { Environment } from './env'
import { UnfollowedLinks } from './links'
import { type Paths, Release } from './release'

/** What is known from the first fork on. */
interface Started {
  /** The paths that the master was started by, symlinks included, so they lead to the release that is current. */
  readonly paths: Paths
  readonly environment: Environment
  links: UnfollowedLinks
  /** What workers are forked from outside a reload: the last accepted release, or what has overwritten it. */
  good: Release
}

export class Releases {
  private started: Started | undefined
  /** The release that a reload is putting in place, and the slots that it has replaced. Those are reforked from it. */
  private incoming: { release: Release; slots: Set<number | 'all'> } | undefined
  /** As it was before the app's `master` function ran. */
  private readonly initialEnv = { ...process.env }
  private readonly byWorker = new Map<number, Release>()
  private generations = 0

  constructor(
    private readonly cluster: Cluster,
    private readonly envFiles: readonly string[],
  ) {
    cluster.beforeFork((fork) => {
      const release = this.releaseFor(fork)
      release.applyTo(fork)
      this.started?.environment.applyTo(fork, release.variables)
      fork.onStart(({ id }) => this.byWorker.set(id, release))
    })
    cluster.on('exit', ({ id }) => setImmediate(() => this.byWorker.delete(id)))
  }

  of(worker: { id: number } | undefined): Release | undefined {
    return worker && this.byWorker.get(worker.id)
  }

  /**
   * Begins to put in place what is on disk now. `from` are the folders that throngctl was run in. Undefined before the
   * first fork, when every worker will run that anyway.
   */
  begin(from: readonly string[]): Release | undefined {
    const { started } = this
    if (!started) return undefined
    started.links.refuseIfSwitched(from)
    const release = new Release(++this.generations, started.paths, started.environment.newRelease())
    this.incoming = { release, slots: new Set() }
    return release
  }

  warningsOf({ variables }: Release): string[] {
    return (this.started as Started).environment.warningsOf(variables)
  }

  /** The slot runs the incoming release now. `'all'` covers those that are yet to be added too. */
  advance(slot: number | 'all'): void {
    this.incoming?.slots.add(slot)
  }

  hasAdvanced(slot: number): boolean {
    return this.incoming !== undefined && (this.incoming.slots.has(slot) || this.incoming.slots.has('all'))
  }

  accept(release: Release): void {
    const started = this.started as Started
    this.incoming = undefined
    started.good.close()
    started.good = release
    started.links.accept()
  }

  /** Gives a release up. Returns the one to go back to, unless that has been overwritten or deleted. */
  abandon(release: Release): Release | undefined {
    const started = this.started as Started
    const { good } = started
    this.incoming = undefined
    const canGoBack = good.isOnDisk && !good.sharesFilesWith(release)
    release.close()
    if (canGoBack) return good
    // Whoever is forked from now on runs the abandoned code, though with the old variables.
    started.good = new Release(release.generation, started.paths, good.variables)
    good.close()
    return undefined
  }

  private releaseFor(fork: Fork): Release {
    if (fork.tag instanceof Release) return fork.tag
    if (this.incoming && this.hasAdvanced(fork.slot)) return this.incoming.release
    this.started ??= this.start(fork)
    const { paths, good } = this.started
    if (good.isOnDisk) return good
    if (isMissing(paths.cwd))
      throw new Error(`the folder ${paths.cwd} has been deleted; restart from the current release`)
    this.cluster.log.info(`${good.folder} is gone, so workers are forked from what is on disk now`)
    this.started.good = new Release(++this.generations, paths, good.variables)
    good.close()
    return this.started.good
  }

  private start(fork: Fork): Started {
    const origin = originOf(process.cwd(), fork.entry)
    // Only the worker's path may go through the link to the release, as in `thronged /srv/current/server.js`.
    if (fork.module && origin.cwd === process.cwd()) origin.cwd = originOf(origin.cwd, fork.module).cwd
    const paths = { cwd: fork.cwd ? resolve(fork.cwd) : origin.cwd, entry: origin.entry, module: fork.module }
    // A module below the working directory moves with it.
    if (fork.module && isInside(fork.module, process.cwd()))
      paths.module = join(origin.cwd, relative(process.cwd(), fork.module))
    const environment = new Environment(this.cluster, this.envFiles, this.initialEnv, fork.execArgv, paths.cwd)
    const good = new Release(++this.generations, paths, environment.newRelease())
    return { paths, environment, links: new UnfollowedLinks(paths), good }
  }
}
