// Runs in the master: says where the workers of a release may have other variables than after a cold start.
import { advice } from '../../../kit/advice'
import type { KnownFile } from './known-files'
import type { LoadedVariables } from './loaded'

/** `isNamed` is whether `env` or `--env-file` has the file. `outdated` are the variables that workers keep despite its change. */
export function warningAbout(
  file: KnownFile,
  isNamed: boolean,
  outdated: readonly string[],
  { withheld, unset, bySlot, hasFailedEarly }: LoadedVariables,
): string | undefined {
  const { path } = file
  const names = file.namesRead()
  const setting = advice(`'${path}' to reload({ env })`, `--env-file ${path}`)
  const cure = `add ${setting}, where a later file wins, and restart`
  if (hasFailedEarly && bySlot.size === 0 && !isNamed && names.some((name) => withheld.includes(name)))
    return `if the worker failed because the app did not load ${path} again, ${cure}`
  const lacking = names.filter((name) => unset.includes(name) && (withheld.includes(name) || file.hasChanged()))
  const effects = [
    outdated.length > 0 &&
      `${path} has changed, and workers keep the master's value of ${some(outdated)} until a restart`,
    lacking.length > 0 && `workers do not load ${path} before throng(), and start without ${lacking.join(', ')}`,
  ].filter(Boolean)
  if (effects.length === 0) return undefined
  if (!isNamed && [...outdated, ...lacking].some(file.isRenewedIfNamed))
    effects.push(`if the app loads that file, ${cure}`)
  else if (lacking.length > 0) effects.push('if the master loads that file, restart')
  return effects.join('; ')
}

function some([first, ...others]: readonly string[]): string {
  return `${first}${others.length > 0 ? ` and ${others.length} more` : ''}`
}
