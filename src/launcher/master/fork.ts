// Runs in the master: starts one process, as the `beforeFork` hooks want it.
import cluster, { type ClusterSettings, type Worker } from 'node:cluster'
import type { Duplex } from 'node:stream'
import type { Fork, WorkerInfo } from '../../contract'
import { PROTOCOL, PROTOCOL_VARIABLE } from '../channel'

export type ForkHook = (fork: Fork) => void

export function forkWorker(slot: number, hooks: readonly ForkHook[]): Worker {
  const { exec = process.argv[1] ?? '', execArgv = process.execArgv, cwd, stdio, silent } = cluster.settings
  const output = silent ? 'pipe' : 'inherit'
  const descriptors = [...(stdio ?? [output, output, output, 'ipc'])]
  const listeners: ((info: WorkerInfo, streams: unknown[]) => void)[] = []
  let hasPipes = false
  const fork: Fork = {
    slot,
    env: { WORKER_ID: String(slot), [PROTOCOL_VARIABLE]: String(PROTOCOL) },
    execArgv: [...execArgv],
    cwd,
    entry: exec,
    onStart: (listener) => void listeners.push((info) => listener(info)),
    pipe(listener) {
      const fd = descriptors.push('pipe') - 1
      hasPipes = true
      listeners.push((info, streams) => listener(streams[fd] as Duplex, info))
      return fd
    },
  }
  for (const hook of hooks) hook(fork)

  // node:cluster takes these from its settings alone, which are the app's, and so are put back.
  change({ exec: fork.entry, execArgv: fork.execArgv, cwd: fork.cwd, stdio: hasPipes ? descriptors : stdio })
  try {
    const worker = cluster.fork(fork.env)
    const { pid, stdio: streams } = worker.process
    if (pid) for (const listener of listeners) listener({ id: worker.id, slot, pid, state: 'starting' }, streams)
    return worker
  } finally {
    change({ exec, execArgv, cwd, stdio })
  }
}

function change(settings: ClusterSettings): void {
  for (const [name, value] of Object.entries(settings)) {
    if (value === undefined) Reflect.deleteProperty(cluster.settings, name)
    else Reflect.set(cluster.settings, name, value)
  }
}
