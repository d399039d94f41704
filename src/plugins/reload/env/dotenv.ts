// Runs in the master: which of its variables a change to the file `.env` concerns. It takes no value from the file.
import { resolve } from 'node:path'
import { assignmentsIn, contentOf, couldGive } from './lines'

/** The file `.env` as it was at the start. It has nothing to do with the dotenv package. */
export class DotenvFile {
  /** The variables whose value could have come from the file. */
  readonly matching: string[]

  /** `realNames` are the variables that the master was started with. */
  constructor(
    private readonly content: string,
    private readonly realNames: ReadonlySet<string>,
  ) {
    this.matching = assignmentsIn(content)
      .filter(([name, text]) => !realNames.has(name) && couldGive(text, process.env[name]))
      .map(([name]) => name)
  }

  /**
   * The master's variables that a cold start might now set otherwise. First come those whose line has changed, and then
   * the other matching ones, since a value can span lines or refer to another.
   */
  possiblyOutdated(cwd: string): string[] {
    const content = dotenvIn(cwd)
    if (content === this.content) return []
    const [before, now] = [new Map(assignmentsIn(this.content)), new Map(assignmentsIn(content))]
    const edited = Object.keys(process.env).filter(
      (name) => !this.realNames.has(name) && before.get(name) !== now.get(name),
    )
    return [...new Set([...edited, ...this.matching])]
  }
}

export function dotenvIn(cwd: string): string {
  return contentOf(resolve(cwd, '.env'))
}
