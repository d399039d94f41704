// Runs in the master: which of its variables a change to the file `.env` concerns. It takes no value from the file.
import { resolve } from 'node:path'
import { assignmentsIn, contentOf, couldGive } from './lines'

export class DotenvFile {
  /** The variables whose value could have come from the file. */
  readonly matching: string[]
  /** Those that the file names, but to which the master has given another value. */
  private readonly overwritten: string[]

  /** `content` is the file's at the start, and `realNames` are the variables that the master was started with. */
  constructor(
    private readonly content: string,
    realNames: ReadonlySet<string>,
  ) {
    const lines = assignmentsIn(content).filter(([name]) => Object.hasOwn(process.env, name) && !realNames.has(name))
    this.matching = lines.filter(([name, text]) => couldGive(text, process.env[name])).map(([name]) => name)
    this.overwritten = lines.map(([name]) => name).filter((name) => !this.matching.includes(name))
  }

  /** Any change may concern all the matching variables, since a value can span lines or refer to another. */
  outdatedNames(cwd: string): string[] {
    const content = dotenvIn(cwd)
    if (content === this.content) return []
    const [before, now] = [new Map(assignmentsIn(this.content)), new Map(assignmentsIn(content))]
    return [...this.matching, ...this.overwritten.filter((name) => before.get(name) !== now.get(name))]
  }
}

export function dotenvIn(cwd: string): string {
  return contentOf(resolve(cwd, '.env'))
}
