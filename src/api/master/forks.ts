// Runs in the master: has the `beforeFork` hooks change each fork.
import type { Duplex } from 'node:stream'
import type { Cluster, Fork, WorkerInfo } from '../../contract'
import { MODULE_VARIABLE, modulePlace } from '../../kit/modules'
import type { Forker, Recipe } from '../../launcher/master/fork'
import type { Config } from '../../launcher/options'
import { defaultStdio } from '../../node/fork-settings'

export function forkHooks({ worker, options }: Config, forker: Forker): Cluster['beforeFork'] {
  const module = typeof worker === 'string' ? modulePlace('worker', options.worker || options.start) : undefined
  const hooks: ((fork: Fork) => void)[] = []
  forker.adjust = (recipe) => {
    const fork = forkOf(recipe, module)
    for (const hook of hooks) hook(fork)
    Object.assign(recipe, { entry: fork.entry, execArgv: fork.execArgv, cwd: fork.cwd })
    if (fork.module !== module) recipe.env[MODULE_VARIABLE] = JSON.stringify([module, fork.module])
  }
  return (hook) => void hooks.push(hook)
}

function forkOf(recipe: Recipe, module: string | undefined): Fork {
  const { slot, tag, env, cwd, entry } = recipe
  const onStart = (listener: (info: WorkerInfo, streams: unknown[]) => void): void => {
    recipe.listeners.push(({ id, process: { pid = 0, stdio } }) =>
      listener({ id, slot, pid, state: 'starting' }, stdio),
    )
  }
  return {
    slot,
    tag,
    env,
    execArgv: [...recipe.execArgv],
    cwd,
    entry,
    module,
    onStart: (listener) => onStart((info) => listener(info)),
    pipe(listener) {
      recipe.stdio = [...(recipe.stdio ?? defaultStdio()), 'pipe']
      const fd = recipe.stdio.length - 1
      onStart((info, streams) => listener(streams[fd] as Duplex, info))
      return fd
    },
  }
}
