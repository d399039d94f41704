// Reads a command line, for both commands. Node's strict mode would do, but its errors run to several lines.

import { join } from 'node:path'
import { inspect, parseArgs } from 'node:util'
import { readText } from '../kit/files'
import { unknownKeys } from '../kit/known-options'

export type Flags = Record<string, { type: 'string' | 'boolean'; short?: string; multiple?: boolean }>

export function readArgs<F extends Flags>(
  args: string[],
  flags: F,
): { values: { [Name in keyof F]?: unknown }; positionals: string[] } {
  const { values, positionals, tokens } = parseArgs({ args, options: flags as Flags, strict: false, tokens: true })
  for (const token of tokens) if (token.kind === 'option') checkFlag(token, flags)
  return { values: values as { [Name in keyof F]?: unknown }, positionals }
}

export function hasFlagAfterPositional(args: string[], options: Flags): boolean {
  const kinds = parseArgs({ args, options, strict: false, tokens: true }).tokens.map(({ kind }) => kind)
  return kinds.includes('positional') && kinds.indexOf('positional') < kinds.lastIndexOf('option')
}

function checkFlag(
  { name, rawName, value }: { name: string; rawName: string; value?: string | undefined },
  flags: Flags,
): void {
  const [unknown] = unknownKeys({ [name]: true }, Object.keys(flags), '--')
  if (unknown)
    throw new Error(
      `thronged: ${unknown.endsWith('?') && rawName.startsWith('--') ? unknown : `unknown option ${inspect(rawName)}; see --help`}`,
    )
  const takesValue = flags[name]?.type === 'string'
  if (takesValue && (value === undefined || /^-\D/.test(value)))
    throw new Error(`thronged: ${rawName} needs a value; see --help`)
  if (!takesValue && value !== undefined) throw new Error(`thronged: ${rawName} takes no value; see --help`)
}

export function packageVersion(): string {
  return JSON.parse(readText(join(__dirname, '../../package.json'))).version
}
