// A worker reads the plugins and their options anew, so a reload may change them. This keeps that from being silent.
import type { Log, Plugin } from '../contract'
import { type Guards, guardsOf } from '../kit/guards'
import type { Config } from './options'

const PLUGINS_VARIABLE = 'THRONGED_PLUGINS'

/** Masters and workers of different versions read this, so fields may only be added. */
interface Listed extends Guards {
  name: string
  hasWorkerHalf: boolean
}

/** Runs in the master. */
export function announcePlugins({ plugins, log }: Config): void {
  const list = plugins.map(
    (plugin): Listed => ({ name: plugin.name, hasWorkerHalf: Boolean(plugin.worker), ...guardsOf(plugin) }),
  )
  for (const { name, options } of list) {
    for (const [option, value] of Object.entries(options))
      if (value === '') log.warn(`${name} ${option} is empty, which counts as not set`)
  }
  process.env[PLUGINS_VARIABLE] = JSON.stringify(list)
}

/** Runs in a worker, and throws if it lacks a plugin that the master requires. An earlier master announces nothing. */
export function comparePlugins({ plugins, log }: Config): void {
  const announced = process.env[PLUGINS_VARIABLE]
  if (!announced) return
  const list = JSON.parse(announced) as Listed[]
  for (const { name, hasWorkerHalf, isRequired } of list) {
    if (!hasWorkerHalf || plugins.some((plugin) => plugin.name === name)) continue
    const lack = `a worker does not list ${name}(), as the master does`
    if (isRequired) throw new Error(`thronged: ${lack}; list it again, or restart if that is meant`)
    log.once(`${lack}, so it has no effect there; restart if that is meant`)
  }
  for (const plugin of plugins) {
    const masters = list.find(({ name }) => name === plugin.name)
    if (masters) compareOptions(plugin, masters.options, log)
    else if (plugin.master) log.once(`a worker lists ${plugin.name}(), but the master runs without it until a restart`)
  }
}

function compareOptions(plugin: Plugin, masters: Guards['options'], log: Log): void {
  const own = guardsOf(plugin).options
  for (const option of Object.keys({ ...masters, ...own })) {
    if ((own[option] ?? '') === (masters[option] ?? '')) continue
    const how = own[option] ? 'has another value' : 'is not set'
    log.once(`${plugin.name} ${option} ${how} in a worker, unlike in the master; restart for both to agree`)
  }
}
