// Marks a plugin's options that protect something. The launcher warns if one is empty, or differs in a worker.
import type { Plugin } from '../contract'

/** A global symbol, since the core and the plugins each have their own copy of this file. */
const GUARDS = Symbol.for('thronged.guards')

export interface Guards {
  /** Those that are set, as text. An object or a function is only `'set'`, since it may hold a password. */
  options: Record<string, string>
  /** Whether a worker that does not list the plugin is refused. */
  isRequired: boolean
}

export function withGuards<P extends Plugin>(given: Record<string, unknown>, plugin: P, isRequired = false): P {
  const set = Object.entries(given).filter(([, value]) => value !== undefined && value !== null)
  const options = Object.fromEntries(
    set.map(([name, value]) => [name, value === Object(value) ? 'set' : String(value).trim()]),
  )
  return Object.assign(plugin, { [GUARDS]: { options, isRequired } })
}

export function guardsOf(plugin: Plugin): Guards {
  return Reflect.get(plugin, GUARDS) ?? { options: {}, isRequired: false }
}
