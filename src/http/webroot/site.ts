// Decides what a URL means under a root. Every decision rests on a file's real path, never on the URL alone.
import { realpathSync } from 'node:fs'
import { realpath, stat } from 'node:fs/promises'
import { isAbsolute, join, posix } from 'node:path'
import { attempt } from '../../kit/attempt'
import { namedEnvFiles } from '../../kit/env-files'
import { fileOfModule } from '../../kit/modules'
import { firstMain } from '../../node/main-module'
import { isCopy } from './copies'
import { matcherOf, pathWithin } from './rules'
import { SCRIPT } from './script'

/** `path` is relative to the root, with forward slashes. */
export type Found = { kind: 'page' | 'asset'; file: string; path: string; isIndex?: true }

/** The path that a URL asks for, or a status if there is none. */
export function pathOf(url: string): string | 400 {
  try {
    const path = decodeURIComponent(url.replace(/^https?:\/\/[^/]*|[?#].*$/gs, ''))
    return /[\0\\]/.test(path) ? 400 : path.split('/').filter(Boolean).join('/')
  } catch {
    return 400
  }
}

/** Profiles, heap snapshots and Node's diagnostic reports, which hold the app's secrets. */
const DIAGNOSTICS = /\.(heapsnapshot|(cpu|heap)profile)\b|(^|\/)report\.\d{8}\.\d{6}\./i

/** Covers `..`, and so everything outside the root. */
function isHidden(path: string): boolean {
  if (isAbsolute(path) || DIAGNOSTICS.test(path)) return true
  return /(^|\/)(\.|node_modules(\/|$))/i.test(path.replace(/^\.well-known(\/|$)/, ''))
}

/** The real paths of the file that Node was started with, and of the one loaded as main since. */
function entryFiles(): string[] {
  return [firstMain(), process.argv[1]].flatMap((file) => (file && fileOfModule(file)) || [])
}

export class Site {
  readonly root: string
  /** Of rules that may not do what was meant. */
  readonly warnings: string[] = []
  private readonly forbids: (path: string) => boolean
  private readonly excludes: (path: string) => boolean
  private readonly entries = entryFiles()
  /** From the root, in lower case. */
  private readonly envFiles: string[]

  constructor(
    givenRoot: string,
    private readonly indexes: string[],
    forbids: string[],
    excludes: string[],
  ) {
    this.root = realpathSync.native(givenRoot)
    this.forbids = matcherOf('forbids', forbids, givenRoot, this.warnings)
    this.excludes = matcherOf('excludes', excludes, givenRoot, this.warnings)
    this.envFiles = namedEnvFiles()
      .flatMap((file) => [file, attempt(() => realpathSync.native(file)) ?? file])
      .map((file) => pathWithin(this.root, file).toLowerCase())
  }

  async find(path: string): Promise<Found | 403 | 404> {
    const found = await this.findFile(path)
    if (found !== 'folder') return found
    for (const index of this.indexes) {
      const inside = await this.findFile(path ? `${path}/${index}` : index)
      if (inside !== 'folder' && inside !== 404) return inside === 403 ? inside : { ...inside, isIndex: true }
    }
    return 404
  }

  private async findFile(path: string): Promise<Found | 'folder' | 403 | 404> {
    if (this.forbids(path)) return 403
    if (isHidden(path)) return 404
    // An accent is one character or two, depending on the system that named the file.
    const file = await realpath(join(this.root, path))
      .catch(() => realpath(join(this.root, path.normalize(path === path.normalize('NFC') ? 'NFD' : 'NFC'))))
      .catch(() => undefined)
    if (!file) return 404
    const real = pathWithin(this.root, file)
    if (isHidden(real) || this.entries.includes(file) || this.envFiles.includes(real.toLowerCase())) return 404
    if (this.forbids(real)) return 403
    const stats = await stat(file).catch(() => undefined)
    if (!stats?.isFile()) return stats?.isDirectory() ? 'folder' : 404
    const isExcluded = this.excludes(real)
    const isSecret = (name: string): boolean => {
      const other = posix.join(posix.dirname(real), name)
      return this.forbids(other) || this.envFiles.includes(other.toLowerCase())
    }
    if (await isCopy(file, isSecret, !isExcluded && !SCRIPT.test(real))) return 404
    if (isExcluded || !SCRIPT.test(real)) return { kind: 'asset', file, path: real }
    // A link to a page is neither run under an asset's name nor sent.
    return SCRIPT.test(path) && !this.excludes(path) ? { kind: 'page', file, path: real } : 404
  }
}
