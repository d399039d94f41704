// Runs in the master: one version of the app, and where its files are now.

import { closeSync, existsSync, openSync, readlinkSync, realpathSync, statSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import type { Fork } from '../../contract'
import { attempt } from '../../kit/attempt'
import type { Origin } from '../../kit/origin'
import type { Variables } from './environment'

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
    const moved = this.fd === undefined ? undefined : attempt(() => readlinkSync(`/proc/self/fd/${this.fd}`))
    return [this.path, moved].find((path) => path && this.identity && identityOf(path) === this.identity)
  }

  close(): void {
    if (this.fd !== undefined) closeSync(this.fd)
  }
}

function identityOf(path: string): string | undefined {
  const stats = attempt(() => statSync(path, { bigint: true }))
  return stats && `${stats.dev}:${stats.ino}`
}

/** What a path led to at one time. */
class Pin {
  readonly folder: Folder
  private readonly name: string
  private readonly existed: boolean

  constructor(path: string) {
    const real = attempt(() => realpathSync(path))
    const isFolder = real !== undefined && statSync(real).isDirectory()
    // A module may be named without its extension.
    const file = real ?? join(attempt(() => realpathSync(dirname(path))) ?? dirname(path), basename(path))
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
    return path && (!this.existed || existsSync(path)) ? path : undefined
  }
}

export type Paths = Origin & { module: string | undefined }

export class Release {
  /** Where its code was when it began. */
  readonly folder: string
  private readonly pins: Pin[]

  constructor(
    /** 1 at the start, and one more for each reload. */
    readonly generation: number,
    private readonly paths: Paths,
    readonly env: Variables,
  ) {
    this.pins = [paths.cwd, paths.entry, paths.module ?? paths.cwd].map((path) => new Pin(path))
    this.folder = this.pins[paths.module ? 2 : 1]?.folder.locate() ?? paths.cwd
  }

  get isOnDisk(): boolean {
    return this.pins.every((pin) => pin.locate())
  }

  /** Whether the two are in the same folders, so that the newer has overwritten the older. */
  sharesFilesWith(other: Release): boolean {
    return this.pins.every((pin, index) => pin.identity === other.pins[index]?.identity)
  }

  applyTo(fork: Fork): void {
    const [cwd = this.paths.cwd, entry = this.paths.entry, module] = this.pins.map((pin) => pin.locate())
    Object.assign(fork, { cwd, entry }, fork.module && module && { module })
    for (const [name, value] of Object.entries(this.env)) if (!(name in fork.env)) fork.env[name] = value
  }

  close(): void {
    for (const pin of this.pins.splice(0)) pin.folder.close()
  }
}
