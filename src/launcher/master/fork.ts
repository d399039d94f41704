// Runs in the master: starts one process, as the `beforeFork` hooks want it.
import cluster, { type ClusterSettings, type Worker } from 'node:cluster'
import { existsSync, realpathSync } from 'node:fs'
import type { Duplex } from 'node:stream'
import type { Fork, WorkerInfo } from '../../contract'
import { codeOf } from '../../kit/attempt'
import { MODULE_VARIABLE } from '../../kit/modules'
import type { Origin } from '../../kit/origin'
import { originOf } from '../../kit/origin'
import { PROTOCOL, PROTOCOL_VARIABLE } from '../channel'

export class Forker {
  readonly hooks: ((fork: Fork) => void)[] = []
  /** As they were at the first fork. */
  private first: { cwd: string; origin: Origin } | undefined

  constructor(private readonly module: string | undefined) {}

  fork(slot: number, tag: unknown): Worker {
    const { exec = process.argv[1] ?? '', execArgv = process.execArgv, cwd, stdio, silent } = cluster.settings
    const output = silent ? 'pipe' : 'inherit'
    const descriptors = [...(stdio ?? [output, output, output, 'ipc'])]
    const listeners: ((info: WorkerInfo, streams: unknown[]) => void)[] = []
    let hasPipes = false
    const fork: Fork = {
      slot,
      tag,
      env: { WORKER_ID: String(slot), [PROTOCOL_VARIABLE]: String(PROTOCOL) },
      execArgv: [...execArgv],
      cwd,
      entry: exec,
      module: this.module,
      onStart: (listener) => void listeners.push((info) => listener(info)),
      pipe(listener) {
        const fd = descriptors.push('pipe') - 1
        hasPipes = true
        listeners.push((info, streams) => listener(streams[fd] as Duplex, info))
        return fd
      },
    }
    this.first ??= { cwd: process.cwd(), origin: originOf(process.cwd(), exec) }
    for (const hook of this.hooks) hook(fork)
    if (fork.module !== this.module) fork.env[MODULE_VARIABLE] = JSON.stringify([this.module, fork.module])
    if (fork.cwd === undefined && fork.entry === exec) leaveDeletedRelease(fork, this.first)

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
}

/** A worker cannot start in a folder that a deploy has deleted, but the path that the master was started by may still do. */
function leaveDeletedRelease(fork: Fork, { cwd, origin }: { cwd: string; origin: Origin }): void {
  const failure = codeOf(() => realpathSync.native('.'))
  if (failure !== 'ENOENT') return
  if (!existsSync(origin.cwd)) throw new Error(`the folder ${cwd} has been deleted; restart from the current release`)
  Object.assign(fork, origin)
}

function change(settings: ClusterSettings): void {
  for (const [name, value] of Object.entries(settings)) {
    if (value === undefined) Reflect.deleteProperty(cluster.settings, name)
    else Reflect.set(cluster.settings, name, value)
  }
}
