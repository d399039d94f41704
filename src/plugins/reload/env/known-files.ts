// Runs in the master: which of its variables a change to an env file concerns. No worker gets a value from here.
import { readdirSync } from 'node:fs'
import { basename, dirname, join, relative, resolve } from 'node:path'
import { attempt } from '../../../kit/attempt'
import { isInside, originOf, realPathOf } from '../../../kit/origin'
import { assignmentsIn, contentOf, couldGive, hasEnvName, isTemplate } from './lines'

/** `.env` and the files such as `.env.production` in the working directory, and any that a worker has read. */
export class KnownFiles {
  /** Known whether it exists or not. */
  readonly dotenvFile: KnownFile
  readonly all: KnownFile[]

  constructor(private readonly cwd: string) {
    const others = (attempt(() => readdirSync(cwd)) ?? []).filter((name) => hasEnvName(name) && name !== '.env')
    this.dotenvFile = new KnownFile('.env', cwd)
    this.all = [this.dotenvFile, ...others.map((name) => new KnownFile(name, cwd))]
  }

  /** Notes a file that a worker has read, by a path that leads to its copy in each later release. */
  noteRead(read: string, contentAtStart: string): void {
    const cwd = [this.cwd, realPathOf(this.cwd) ?? this.cwd].find((folder) => isInside(read, folder))
    const path = cwd ? relative(cwd, read) : join(originOf(dirname(read), process.argv[1] ?? '').cwd, basename(read))
    const known = this.all.find((file) => file.path === path)
    const file = known ?? new KnownFile(path, this.cwd, contentAtStart)
    if (!known) this.all.push(file)
    file.isRead = true
  }

  /** Those of `kept`, the variables that the master passes on as they are, which a change to `file` may concern. */
  outdatedBy(file: KnownFile, kept: readonly string[]): string[] {
    if (!file.seemsLoaded(kept) || !file.hasChanged()) return []
    // The matching ones too, since a value can span lines or refer to another.
    const names = [...file.edited(), ...file.matching(), ...this.all.flatMap((other) => other.referringTo(file))]
    return [...new Set(names)].filter((name) => kept.includes(name))
  }
}

/** A file that the master may have loaded, as it was at the start. */
export class KnownFile {
  /** Whether a worker was seen to read it. */
  isRead = false
  private readonly lines: Map<string, string>

  /** `path` is from `cwd`, or absolute. For a file that came with a later release, `content` is empty. */
  constructor(
    readonly path: string,
    private readonly cwd: string,
    readonly content = contentOf(resolve(cwd, path)),
  ) {
    this.lines = new Map(assignmentsIn(content))
  }

  contentNow(): string {
    return contentOf(resolve(this.cwd, this.path))
  }

  hasChanged(): boolean {
    return this.contentNow() !== this.content
  }

  /** The names that it has now, if it is a file that workers have read. */
  namesRead(): string[] {
    return this.isRead ? assignmentsIn(this.contentNow()).map(([name]) => name) : []
  }

  /** The master's variables whose value could have come from the file. */
  matching(): string[] {
    return [...this.lines].filter(([name, text]) => couldGive(text, process.env[name])).map(([name]) => name)
  }

  /** The names whose value is expanded from a variable of `other`. */
  referringTo(other: KnownFile): string[] {
    const refers = (text: string): boolean =>
      [...text.matchAll(/\$\{?(\w+)/g)].some(([, to = '']) => other.lines.has(to))
    return this.isRead ? [...this.lines].filter(([, text]) => refers(text)).map(([name]) => name) : []
  }

  seemsLoaded(kept: readonly string[]): boolean {
    if (this.isRead || this.path === '.env') return true
    const hasEveryName = [...this.lines.keys()].every((name) => name in process.env)
    return (
      hasEveryName && !isTemplate(this.path, [...this.lines]) && this.matching().some((name) => kept.includes(name))
    )
  }

  /** The master's variables whose line has changed, other than to the value that they have. */
  edited(): string[] {
    const now = new Map(assignmentsIn(this.contentNow()))
    return Object.keys(process.env).filter(
      (name) => this.lines.get(name) !== now.get(name) && !couldGive(now.get(name) ?? '', process.env[name]),
    )
  }

  /** A named file renews only a variable that the master has just as the file gave it, or does not have. */
  readonly isRenewedIfNamed = (name: string): boolean =>
    !(name in process.env) || (this.matching().includes(name) && !/\$|encrypted:/.test(this.lines.get(name) ?? ''))
}
