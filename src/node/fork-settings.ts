// Runs in the master: forks one worker with settings of its own.
// Undocumented: that `cluster.settings` and `cluster.workers` can be written to, and that each fork reads the first afresh.
import cluster, { type ClusterSettings, type Worker } from 'node:cluster'
import { warnOfMissing } from './missing'

export interface ForkSettings {
  entry: string
  execArgv: string[]
  cwd: string | undefined
  stdio: ClusterSettings['stdio']
}

/** What `cluster.fork()` would use now. */
export function forkSettings(): ForkSettings {
  const { exec = process.argv[1] ?? '', execArgv = process.execArgv, cwd, stdio } = cluster.settings
  return { entry: exec, execArgv, cwd, stdio }
}

/** The descriptors that a worker gets where `stdio` is not set. */
export function defaultStdio(): NonNullable<ClusterSettings['stdio']> {
  const output = cluster.settings.silent ? 'pipe' : 'inherit'
  return [output, output, output, 'ipc']
}

/** The cluster's settings are the app's, and so are put back. */
export function forkWith({ entry, execArgv, cwd, stdio }: ForkSettings, env: NodeJS.ProcessEnv): Worker {
  const { entry: exec, ...before } = forkSettings()
  change({ exec: entry, execArgv, cwd, stdio })
  try {
    return cluster.fork(env)
  } finally {
    change({ exec, ...before })
  }
}

/** Node would list a worker that could not be forked for ever, since no exit follows. */
export function forgetWorker(id: number): void {
  delete cluster.workers?.[id]
}

function change(settings: ClusterSettings): void {
  for (const [name, value] of Object.entries(settings)) {
    if (value === undefined) Reflect.deleteProperty(cluster.settings, name)
    else if (!Reflect.set(cluster.settings, name, value))
      warnOfMissing('a writable cluster.settings', "each worker starts with the master's file, flags and folder")
  }
}
