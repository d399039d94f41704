// Runs in the master: starts one process.
import type { Worker } from 'node:cluster'
import { type Origin, originIfDeleted, originOf } from '../../kit/origin'
import { type ForkSettings, forkSettings, forkWith } from '../../node/fork-settings'
import { PROTOCOL, PROTOCOL_VARIABLE } from '../../protocol'

export interface Recipe extends ForkSettings {
  readonly slot: number
  readonly tag: unknown
  readonly env: NodeJS.ProcessEnv
  /** Called as soon as the process exists. */
  readonly listeners: ((worker: Worker) => void)[]
}

export class Forker {
  adjust: ((recipe: Recipe) => void) | undefined
  /** As they were at the first fork. */
  private first: { cwd: string; origin: Origin } | undefined

  fork(slot: number, tag: unknown): Worker {
    const env = { WORKER_ID: String(slot), [PROTOCOL_VARIABLE]: String(PROTOCOL) }
    const recipe: Recipe = { ...forkSettings(), slot, tag, env, listeners: [] }
    const { entry } = recipe
    this.first ??= { cwd: process.cwd(), origin: originOf(process.cwd(), entry) }
    this.adjust?.(recipe)
    if (recipe.cwd === undefined && recipe.entry === entry) Object.assign(recipe, originIfDeleted(this.first))
    const worker = forkWith(recipe, env)
    if (worker.process.pid) for (const listener of recipe.listeners) listener(worker)
    return worker
  }
}
