// Decides what a URL means under a root. Every verdict rests on a file's real path, never on the URL alone.
import { existsSync, realpathSync } from 'node:fs'
import { realpath, stat } from 'node:fs/promises'
import { isAbsolute, join, relative, resolve, sep } from 'node:path'
import { firstMain } from '../../node/main-module'

/** `path` is relative to the root, with forward slashes. */
export type Found = { kind: 'page' | 'asset'; file: string; path: string }

export const SCRIPT = /\.[cm]?js$/i
/** Copies of a page that editors and compilers leave beside it. */
const SCRIPT_COPY = /\.[cm]?js(~|#|\.(bak|old|orig|save|swp|tmp|map))$/i

/** The path that a URL asks for, or a status if there is none. */
export function pathOf(url: string): string | 400 {
  try {
    const path = decodeURIComponent(url.replace(/^https?:\/\/[^/]*|[?#].*$/gs, ''))
    return /[\0\\]/.test(path) ? 400 : path.split('/').filter(Boolean).join('/')
  } catch {
    return 400
  }
}

/** Covers `..`, and so everything outside the root. */
function isHidden(path: string): boolean {
  return isAbsolute(path) || /(^|\/)(\.|node_modules(\/|$))/i.test(path)
}

/** The real paths of the file that Node was started with, and of the one loaded as main since. */
function entryFiles(): string[] {
  return [firstMain(), process.argv[1]].flatMap((file) => {
    try {
      return require.resolve(file as string)
    } catch {
      return []
    }
  })
}

export class Site {
  readonly root: string
  private readonly forbids: (path: string) => boolean
  private readonly excludes: (path: string) => boolean
  private readonly entries = entryFiles()

  constructor(
    private readonly givenRoot: string,
    private readonly indexes: string[],
    forbids: string[],
    excludes: string[],
  ) {
    this.root = realpathSync.native(givenRoot)
    this.forbids = this.matcher(forbids, (path) => path.normalize().toLowerCase())
    this.excludes = this.matcher(excludes, (path) => path.normalize())
  }

  async find(path: string): Promise<Found | 403 | 404> {
    const found = await this.findFile(path)
    if (found !== 'folder') return found
    for (const index of this.indexes) {
      const inside = await this.findFile(path ? `${path}/${index}` : index)
      if (inside !== 'folder' && inside !== 404) return inside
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
    const real = this.inner(this.root, file)
    if (isHidden(real) || this.entries.includes(file)) return 404
    if (this.forbids(real)) return 403
    const stats = await stat(file).catch(() => undefined)
    if (!stats?.isFile()) return stats?.isDirectory() ? 'folder' : 404
    if (this.excludes(real) || !(SCRIPT.test(real) || SCRIPT_COPY.test(real)))
      return { kind: 'asset', file, path: real }
    // A link to a page is neither run under an asset's name nor sent.
    return SCRIPT.test(real) && SCRIPT.test(path) && !this.excludes(path) ? { kind: 'page', file, path: real } : 404
  }

  private inner(root: string, file: string): string {
    return relative(root, file).replaceAll(sep, '/')
  }

  /** A rule that names a file or folder covers that alone. Any other is a prefix. */
  private matcher(rules: string[], fold: (path: string) => string): (path: string) => boolean {
    const prefixes = rules.flatMap((rule) => {
      const within = [resolve(this.givenRoot), this.root].map((root) => this.inner(root, resolve(root, rule)))
      // An absolute rule outside the root, such as /private, was meant as a URL.
      const path = within.find((inner) => !/^\.\.(\/|$)/.test(inner)) ?? this.inner(this.root, join(this.root, rule))
      const file = join(this.root, path)
      if (!existsSync(file)) return [fold(rule.endsWith('/') ? `${path}/` : path)]
      return [path, this.inner(this.root, realpathSync.native(file))].map((name) => fold(name && `${name}/`))
    })
    return (path) => prefixes.some((prefix) => fold(`${path}/`).startsWith(prefix))
  }
}
