// Runs in the master: starts one process, as the `beforeFork` hooks want it.
import cluster, { type ClusterSettings, type Worker } from 'node:cluster'
import type { Duplex } from 'node:stream'
import type { Fork } from '../../contract'
import { PROTOCOL, PROTOCOL_VARIABLE } from '../channel'

export type ForkHook = (fork: Fork) => void

export function forkWorker(slot: number, hooks: readonly ForkHook[]): Worker {
  const { exec = process.argv[1] ?? '', execArgv = process.execArgv, cwd, stdio, silent } = cluster.settings
  const output = silent ? 'pipe' : 'inherit'
  const descriptors = [...(stdio ?? [output, output, output, 'ipc'])]
  const pipes = new Map<number, Parameters<Fork['pipe']>[0]>()
  const fork: Fork = {
    slot,
    env: { WORKER_ID: String(slot), [PROTOCOL_VARIABLE]: String(PROTOCOL) },
    execArgv: [...execArgv],
    cwd,
    entry: exec,
    pipe(listener) {
      pipes.set(descriptors.length, listener)
      return descriptors.push('pipe') - 1
    },
  }
  for (const hook of hooks) hook(fork)

  // node:cluster takes these from its settings alone, which are the app's, and so are put back.
  change({ exec: fork.entry, execArgv: fork.execArgv, cwd: fork.cwd, stdio: pipes.size > 0 ? descriptors : stdio })
  try {
    const worker = cluster.fork(fork.env)
    const { pid, stdio: streams } = worker.process
    if (pid)
      for (const [fd, listener] of pipes)
        listener(streams[fd] as Duplex, { id: worker.id, slot, pid, state: 'starting' })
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
