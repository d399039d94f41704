// Runs in the master: one version of the app, and where its files are now.

import { closeSync, openSync, readlinkSync, statSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import type { Fork } from '../../contract'
import { attempt } from '../../kit/attempt'
import { isMissing, type Origin, realPathOf } from '../../kit/origin'
import { followPlugAndPlay } from '../../kit/plug-and-play'
import type { Variables } from './env'

/** A folder, which is followed when it is renamed. */
class Folder {
  readonly identity: string | undefined
  /** Also keeps the identity from being given to another folder. */
  private readonly fd: number | undefined

  constructor(private readonly path: string) {
    this.identity = identityOf(path)
    this.fd = process.platform === 'linux' ? attempt(() => openSync(path, 'r')) : undefined
  }

  /** Undefined once it has been deleted, or, outside Linux, renamed. */
  locate(): string | undefined {
    // A folder that `--permission` hides can be known only by its path.
    if (!this.identity) return isMissing(this.path) ? undefined : this.path
    const moved = this.fd === undefined ? undefined : attempt(() => readlinkSync(`/proc/self/fd/${this.fd}`))
    return [this.path, moved].find((path) => path && identityOf(path) === this.identity)
  }

  close(): void {
    if (this.fd !== undefined) closeSync(this.fd)
  }
}

function identityOf(path: string): string | undefined {
  const stats = attempt(() => statSync(path, { bigint: true }))
  return stats && `${stats.dev}:${stats.ino}`
}

/** The file or folder that a path led to at one time, whatever its symlinks lead to now. */
class ResolvedPath {
  readonly folder: Folder
  private readonly name: string
  private readonly existed: boolean

  constructor(path: string) {
    const real = realPathOf(path)
    const isFolder = real !== undefined && statSync(real).isDirectory()
    // A module may be named without its extension.
    const file = real ?? join(realPathOf(dirname(path)) ?? dirname(path), basename(path))
    this.folder = new Folder(isFolder ? file : dirname(file))
    this.name = isFolder ? '' : basename(file)
    this.existed = real !== undefined
  }

  get identity(): string {
    return `${this.folder.identity}/${this.name}`
  }

  locate(): string | undefined {
    const folder = this.folder.locate()
    const path = folder && join(folder, this.name)
    return path && (!this.existed || !isMissing(path)) ? path : undefined
  }
}

export type Paths = Origin & { module: string | undefined }

export class Release {
  /** Where its code was when it began. */
  readonly folder: string
  private readonly places: ResolvedPath[]

  constructor(
    /** 1 at the start, and one more for each reload. */
    readonly generation: number,
    private readonly paths: Paths,
    readonly variables: Variables,
  ) {
    this.places = [paths.cwd, paths.entry, paths.module ?? paths.entry].map((path) => new ResolvedPath(path))
    this.folder = this.places[paths.module ? 2 : 1]?.folder.locate() ?? paths.cwd
  }

  /** The code can do without a working directory that has been deleted, unless another has taken its place. */
  get isOnDisk(): boolean {
    return this.places.slice(isMissing(this.paths.cwd) ? 1 : 0).every((place) => place.locate())
  }

  /** Whether the two are in the same folders, so that the newer has overwritten the older. */
  sharesFilesWith(other: Release): boolean {
    return this.places.every((place, index) => place.identity === other.places[index]?.identity)
  }

  applyTo(fork: Fork): void {
    const [cwd = this.paths.cwd, entry = this.paths.entry, module] = this.places.map((place) => place.locate())
    // A deleted working directory can only be inherited.
    Object.assign(fork, { cwd: isMissing(cwd) ? undefined : cwd, entry }, fork.module && module && { module })
    followPlugAndPlay(fork)
  }

  close(): void {
    for (const place of this.places.splice(0)) place.folder.close()
  }
}
