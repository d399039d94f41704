// Runs in the master: starts one process, as the `beforeFork` hooks want it.
import type { Worker } from 'node:cluster'
import type { Duplex } from 'node:stream'
import type { Fork, Log, WorkerInfo } from '../../contract'
import { advice } from '../../kit/advice'
import { fileOfModule, MODULE_VARIABLE, modulePlaces } from '../../kit/modules'
import { DELETED_FOLDER_VARIABLE, isMissing, type Origin, originIfDeleted, originOf } from '../../kit/origin'
import { variableName } from '../../kit/readers'
import { SLOT_VARIABLE } from '../../kit/slot'
import { defaultStdio, forkSettings, forkWith } from '../../node/fork-settings'
import { PROTOCOL, PROTOCOL_VARIABLE } from '../../protocol'
import type { Config } from '../options'

export class Forker {
  readonly hooks: ((fork: Fork) => void)[] = []
  /** Where `worker` is a path: that module, with its symlinks unresolved. */
  private readonly module: string | undefined
  /** As it was at the first fork. */
  private origin: Origin | undefined
  private readonly slotVariable: string | false | undefined
  private readonly log: Log

  constructor({ worker, options, log }: Config) {
    this.log = log
    this.slotVariable = variableName('slotVariable', options.slotVariable)
    if (typeof worker === 'string') this.module = placeOfWorker(options.worker || options.start, log)
  }

  fork(slot: number, tag: unknown): Worker {
    let { entry, execArgv, cwd, stdio } = forkSettings()
    const listeners: ((worker: WorkerInfo, streams: unknown[]) => void)[] = []
    const fork: Fork = {
      slot,
      tag,
      env: { ...this.slotVariables(slot), [PROTOCOL_VARIABLE]: String(PROTOCOL) },
      execArgv: [...execArgv],
      cwd,
      entry,
      module: this.module,
      onStart: (listener) => void listeners.push((worker) => listener(worker)),
      pipe(listener) {
        stdio = [...(stdio ?? defaultStdio()), 'pipe']
        const fd = stdio.length - 1
        listeners.push((worker, streams) => listener(streams[fd] as Duplex, worker))
        return fd
      },
    }
    this.origin ??= originOf(process.cwd(), entry)
    for (const hook of this.hooks) hook(fork)
    if (fork.module !== this.module) fork.env[MODULE_VARIABLE] = JSON.stringify([this.module, fork.module])
    if (fork.cwd === undefined && fork.entry === entry) Object.assign(fork, originIfDeleted(this.origin, fork.module))
    if (fork.cwd === undefined && isMissing(this.origin.cwd)) fork.env[DELETED_FOLDER_VARIABLE] = this.origin.cwd

    const worker = forkWith({ ...fork, stdio }, fork.env)
    const { pid, stdio: streams } = worker.process
    try {
      if (pid) for (const listener of listeners) listener({ id: worker.id, slot, pid, state: 'starting' }, streams)
    } catch (error) {
      // The fork counts as failed, so nobody would supervise this process.
      worker.process.kill('SIGKILL')
      throw error
    }
    return worker
  }

  private slotVariables(slot: number): Record<string, string> {
    if (this.slotVariable === undefined && process.env.WORKER_ID) {
      const option = advice('slotVariable', '--slot-variable')
      this.log.once(
        `WORKER_ID is set, but each worker starts with its slot in that variable; to keep your value, set ${option} ` +
          'to another name, or to false',
      )
    }
    const name = this.slotVariable ?? 'WORKER_ID'
    return { [SLOT_VARIABLE]: String(slot), ...(name && { [name]: String(slot) }) }
  }
}

function placeOfWorker(typed: unknown, log: Log): string | undefined {
  const places = modulePlaces('worker', typed)
  const [first, second] = new Set(places.map(fileOfModule))
  if (second)
    log.warn(`the worker could be ${first} or ${second}, and the first is run; choose with a full path or a URL`)
  return places[0]
}
