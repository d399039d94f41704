import { userInfo } from 'node:os'
import type { Plugin } from '../contract'
import { attempt } from '../kit/attempt'
import { withGuards } from '../kit/guards'
import { optionsOf } from '../kit/known-options'
import { oneLine } from '../kit/log'
import { invalid, reader, text } from '../kit/readers'

export interface IdentityOptions {
  /** Titles the processes `name: master` and `name: worker 0`. Linux cuts a title to the length of the command line. */
  name?: string | undefined
  /**
   * The user that workers run as, by name or id. They get its `HOME`, `USER` and `LOGNAME`. The master must be root.
   * A Node 20 that was built against a shared libuv, as conda-forge's is, refuses to change the user, and the start fails
   * with `seteuid() disabled`.
   */
  user?: string | number | undefined
  /** Their only group, by name or id. Default: the user's own. */
  group?: string | number | undefined
}

/** Tells a worker the `uid:gid` that the master's options give it. */
const IDS_VARIABLE = 'THRONGED_IDENTITY'

type Account = string | number
/** `process` where it has users and groups, which is everywhere but on Windows. */
const posix = process as Required<NodeJS.Process>

const account = reader<Account>('a name or a numeric id', (value) => {
  if (/^\d+$/.test(String(value))) return Number(value)
  return typeof value === 'string' ? value : undefined
})

/** Titles the processes for `ps`, and has workers give up root. */
export function identity(options: IdentityOptions): Plugin {
  const given = optionsOf('identity', options, ['name', 'user', 'group'])
  const name = text('identity name', given.name)
  const user = account('identity user', given.user)
  const group = account('identity group', given.group)
  // Most likely a variable that is set to nothing, which must not leave the workers running as root.
  if (typeof given.user === 'string' && user === undefined && process.geteuid?.() === 0)
    throw invalid('identity user', 'a name or a numeric id', given.user)
  if (group !== undefined && user === undefined) throw invalid('identity user', 'given together with group', given.user)
  const title = (role: string): void => {
    if (name) process.title = oneLine(`${name}: ${role}`)
  }
  const plugin: Plugin = {
    name: 'identity',
    master(cluster) {
      if (name && process.platform === 'win32')
        cluster.log.warn('identity name titles only the console, since Windows has no process titles')
      if (user !== undefined) {
        const { uid, gid } = lookUp(user, group)
        process.env[IDS_VARIABLE] = `${uid}:${gid}`
      } else delete process.env[IDS_VARIABLE]
      title('master')
    },
    worker(self) {
      title(`worker ${self.slot}`)
      if (user !== undefined) become(user, group)
      refuseRegainedRoot()
      if (user === undefined && 'user' in given && process.geteuid?.() === 0)
        self.log.once('identity user is not set, so the workers stay root')
    },
  }
  return withGuards({ user, group }, plugin, user !== undefined)
}

function become(user: Account, group: Account | undefined): void {
  const { uid, gid, env } = lookUp(user, group)
  // In this order: only root may change groups.
  posix.setgroups([gid])
  posix.setgid(gid)
  posix.setuid(uid)
  Object.assign(process.env, env)
}

/** A worker reads its options anew, perhaps from a variable that has gone since the master started. */
function refuseRegainedRoot(): void {
  const [uid, gid] = process.env[IDS_VARIABLE]?.split(':').map(Number) ?? []
  const option = uid && posix.geteuid() === 0 ? 'user' : gid && posix.getegid() === 0 ? 'group' : undefined
  if (option)
    throw new Error(
      `thronged: this worker would keep root's ${option}, which the master gives up; set identity ${option} again, or restart if that is meant`,
    )
}

/** Node reads the user database only when it changes ids, so this takes each on for a moment. */
function lookUp(user: Account, group: Account | undefined): { uid: number; gid: number; env: object } {
  if (process.geteuid?.() !== 0) {
    throw new Error(
      'thronged: identity() can change the user only when the master is root; start it as root, or drop user',
    )
  }
  const ownGid = posix.getegid()
  let failure = invalid('identity group', 'a group of this machine', group)
  try {
    if (group !== undefined) posix.setegid(group)
    failure = invalid('identity user', 'a user of this machine, or a numeric id together with group', user)
    posix.seteuid(user)
    // An id with no entry is common in containers, and needs none when the group is given.
    const entry = typeof user === 'number' && group !== undefined ? attempt(userInfo) : userInfo()
    const env = entry ? { HOME: entry.homedir, USER: entry.username, LOGNAME: entry.username } : {}
    return { uid: posix.geteuid(), gid: entry && group === undefined ? entry.gid : posix.getegid(), env }
  } catch {
    throw failure
  } finally {
    posix.seteuid(0)
    posix.setegid(ownGid)
  }
}
