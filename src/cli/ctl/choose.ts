// Chooses the master that a command is for, and refuses where it might be another app's.

import { normalize, resolve, sep } from 'node:path'
import { attempt } from '../../kit/attempt'
import { fileOfModule } from '../../kit/modules'
import { parentFolders, socketFolderIn } from '../../plugins/control/paths'
import { type Discovery, discover, filesOf, greet, type Master } from './discover'
import { EXIT, Failure } from './failure'
import { currentFolder, isFolderOf, mayBeAnApp } from './folder'

/** What --app, --pid and --socket say. */
export interface ClusterSelector {
  app: string | undefined
  pid: number | undefined
  socket: string | undefined
}

const NEW_RELEASE_HINT =
  "If this folder is a new release of that app, start the app by its full path through the link, as in 'node /srv/app/current/index.js'."

export async function findMaster(target: ClusterSelector): Promise<Master> {
  return target.socket ? greet(resolve(target.socket)) : choose(await discover(target.pid), target)
}

/**
 * The master with `pid`; else the current folder's; else that of the systemd unit that runs this command; else, from a
 * folder of no app, this user's only one. So root takes another user's cluster only from its folder, in its unit or by
 * its pid. `app` narrows the choice.
 */
export function choose(found: Discovery, { app, pid }: ClusterSelector): Master {
  const { masters } = found
  const candidates = pid !== undefined ? masters : app ? runningApp(masters, app) : candidatesAmong(masters)
  const [master] = candidates
  if (!master) throw noCluster(found, pid, app)
  if (candidates.length > 1)
    throw new Failure(
      `${candidates.length} clusters run; choose one with ${app ? '' : '--app, '}--pid or --socket`,
      EXIT.usage,
      list(candidates),
    )
  if (master.failure) throw master.failure
  return master
}

/** systemd gives the pid of a unit's main process to its ExecStartPost and ExecReload commands. */
export function unitPid(): number | undefined {
  return Number(process.env.MAINPID) || undefined
}

function candidatesAmong(masters: Master[]): Master[] {
  const here = currentFolder()
  const ofFolder = masters.filter((master) => here && isFolderOf(master, here))
  const ofUnit = masters.filter(({ pid }) => pid === unitPid())
  const ofBoth = ofFolder.filter((master) => ofUnit.includes(master))
  const own = masters.filter(({ otherUser }) => !otherUser)
  const ownOfFolder = ofFolder.filter((master) => own.includes(master))
  // A master that did not answer may be this folder's, so its failure is reported.
  const silent = own.filter(({ failure }) => failure)
  const rest = here && !mayBeAnApp(here) ? own : silent
  return [ofBoth, ownOfFolder, ofFolder, ofUnit].find(({ length }) => length > 0) ?? rest
}

/** Those that run the very file, or else a file of that name. A name alone never picks another app's cluster. */
function runningApp(masters: Master[], app: string): Master[] {
  const near = candidatesAmong(masters)
  const file = attempt(() => fileOfModule(resolve(app)))
  const allowed = masters.filter((master) => !master.otherUser || near.includes(master))
  const exact = allowed.filter((master) => file && filesOf(master).map(fileOfModule).includes(file))
  const hasName = (path: string): boolean => path.endsWith(sep + normalize(app))
  return exact.length > 0 ? exact : near.filter((master) => master.failure || filesOf(master).some(hasName))
}

function noCluster({ masters, unsafe, hiddenUsers }: Discovery, pid: number | undefined, app?: string): Failure {
  if (unsafe) return new Failure(`${unsafe}, so no socket in it can be trusted`)
  const hidden = [...new Set(hiddenUsers)].map(
    (user) => `A cluster of ${user} may run; only that user and root can reach it.`,
  )
  const fail = (message: string, ...details: string[]): Failure =>
    new Failure(message, EXIT.noCluster, [...details, ...hidden].join('\n') || undefined)
  if (masters.length === 0) {
    const which = pid === undefined ? 'no cluster runs' : `no cluster runs with pid ${pid}`
    const folders = parentFolders().map(socketFolderIn).join(' or ')
    return fail(`${which}, as this user and with control(): there is no such socket in ${folders}`)
  }
  if (app) {
    const hint = masters.some(({ files }) => !files)
      ? ['A master of an earlier thronged tells only its entry file.']
      : []
    return fail(`no cluster runs ${app}; to act on another, give its --pid`, list(masters), ...hint)
  }
  const here = currentFolder()
  const where = here ?? 'the current folder, which has been deleted'
  const hint = here && mayBeAnApp(here) ? [NEW_RELEASE_HINT] : []
  return fail(`no cluster runs from ${where}; to act on another, give its --pid`, list(masters), ...hint)
}

function list(masters: Master[]): string {
  const line = ({ pid, folders, entry, files = [entry], otherUser, failure }: Master): string =>
    [`--pid ${pid}`, folders[0], ...files, otherUser && `(${otherUser})`, failure && `(${failure.message})`]
      .filter(Boolean)
      .join('  ')
  return masters.map(line).join('\n')
}

/** The line that says which cluster was taken, unless it is this user's and the current folder's. */
export function noticeFor(master: Master): string | undefined {
  const here = currentFolder()
  if (here && isFolderOf(master, here) && !master.otherUser) return undefined
  const owner = master.otherUser ? `, of ${master.otherUser}` : ''
  return `using the cluster in ${master.folders[0]} (pid ${master.pid}${owner})`
}
