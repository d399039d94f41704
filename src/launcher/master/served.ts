// Runs in the master: the record of what a slot last served, and what follows from it. All of it is pure.
import type { Hold, Listening } from '../attachment'

/** What a worker has shown so far. */
export interface Progress extends Listening {
  /** Whether its function has either finished or run for a second. */
  booted: boolean
  /** Whether its function, or its file's top-level `await`, has finished. */
  finished: boolean
  /** Whether the app has called `self.ready()`, or sent such a message. */
  declared: boolean
}

/** What a slot's worker has shown, or else the last one that got ready there. */
export interface Served extends Progress {
  /** Whether that worker is still known to serve. */
  isServing: boolean
}

/** How far a new worker must get, for what its slot has served. */
export interface Expected {
  /** Until it has this many, the slot's sockets stay open and their clients wait. */
  sockets: number
  /** How many make it ready. Fewer than `sockets` if its code is known to need fewer, as in a rollback. */
  enoughSockets: number
  finished: boolean
}

export const NO_SOCKETS: Listening = { sockets: 0, ports: [] }

/** For each value of `readyWhen`. docs/life-cycle.md says the same in words. */
export const IS_READY = {
  auto: ({ declared, booted, finished, sockets }: Progress, expected: Expected) =>
    declared || (sockets >= expected.enoughSockets && (expected.finished ? finished : booted || sockets > 0)),
  listening: ({ sockets }: Progress) => sockets > 0,
  started: () => true,
  ready: ({ declared }: Progress) => declared,
}

export type ReadyWhen = keyof typeof IS_READY

/**
 * With no port, only the end of its function, or the app's word, shows that a successor has got as far as the worker
 * that it replaces. A refork replaces no working process, so its function need not end.
 */
export function expectedOf(served: Served | undefined, isSuccessor: boolean, enoughPorts = Infinity): Expected {
  if (!served) return { sockets: 0, enoughSockets: 0, finished: false }
  const enoughSockets = Math.min(served.sockets, enoughPorts)
  const finished = isSuccessor && enoughSockets === 0 && (served.finished || served.declared)
  return { sockets: served.sockets, enoughSockets, finished }
}

/** The greater number of sockets, and the ports of both. */
export function unionOf(one: Listening, other: Listening): Listening {
  return { sockets: Math.max(one.sockets, other.sockets), ports: [...new Set([...one.ports, ...other.ports])] }
}

/**
 * Compares what a worker `has` now with its slot's record, and with what it has `had`. It is short if it has closed a port
 * that is in the record, or has fewer sockets than both. The count is for sockets whose port is not known, such as UDP's.
 * A release that closes nothing is never short, since it may need fewer ports, or others.
 */
export function isShortOfSockets(has: Listening, had: Listening, inSlot: Listening): boolean {
  const hasClosed = (port: number | string): boolean => had.ports.includes(port) && !has.ports.includes(port)
  return inSlot.ports.some(hasClosed) || has.sockets < Math.min(had.sockets, inSlot.sockets)
}

/** A worker that must pass a check, or declare itself ready, listens before it is ready. Until then others get the clients. */
export function holdOf(readyWhen: ReadyWhen, successor: { isChecked: boolean } | undefined): Hold | undefined {
  if (successor) return successor.isChecked || readyWhen === 'ready' ? 'always' : undefined
  return readyWhen === 'ready' ? 'while another serves' : undefined
}

/** Whether some worker is known to serve, and each port in a slot's record has such a worker. */
export function isServing(records: readonly (Served | undefined)[], workers: readonly (Served | undefined)[]): boolean {
  const serving = workers.filter((worker): worker is Served => worker?.isServing === true)
  const open = new Set(serving.flatMap(({ ports }) => ports))
  return serving.length > 0 && records.every((record) => record?.ports.every((port) => open.has(port)) ?? true)
}
