// Runs in the master: takes connections from the worker that accepted them to the one they belong to.
import type { Cluster, WorkerInfo } from '../../contract'
import { every, now } from '../../kit/clock'
import { textOf } from '../../kit/log'
import { socketPair } from '../../kit/socket-pair'
import { giveToWorker, type Handle, handleOf } from '../../node/connection-handles'
import type { FromRelay, ToRelay } from './protocol'

/** A connection waits this long for its slot to have a ready worker, and then goes to another as soon as there is one. */
const LONGEST_WAIT = 10_000
/**
 * A connection is closed once workers have been ready this long with none that has its server, which the app must have
 * given up. Not at once: a worker is ready when the first of its servers listens.
 */
const LONGEST_UNWANTED = 10_000
/** Past this many, connections do not wait at all. */
const MOST_WAITING = 1000
/** Past this many that workers have not taken yet, as when one hangs, connections are closed. */
const MOST_SENT = 10_000

interface Parcel {
  slot: number
  message: Omit<Extract<FromRelay, { kind: 'adopt' }>, 'ref'>
  handle: Handle
  isOverdue?: boolean
  unwantedSince?: number | undefined
  /** Closes the master's copy. */
  close(): void
}

export function relay(cluster: Cluster): void {
  const channel = cluster.channel<ToRelay, FromRelay>('sticky')
  /** The servers of each worker that can still take a connection. */
  const servers = new Map<number, Set<string>>()
  const waiting = new Map<Parcel, () => void>()
  /** Kept until the worker has them, so that one which hangs or dies first loses none. */
  const sent = new Map<number, { parcel: Parcel; to: number }>()
  let lastRef = 0
  let stopping = false

  function dispatch(parcel: Parcel): void {
    const rank = ({ state, slot }: WorkerInfo): number => Number(state === 'ready') * 2 + Number(slot === parcel.slot)
    const workers = cluster.workers()
    const [target] = workers
      .filter(({ id }) => servers.get(id)?.has(parcel.message.server))
      .sort((a, b) => rank(b) - rank(a))
    if (target || workers.every(({ state }) => state !== 'ready')) parcel.unwantedSince = undefined
    else parcel.unwantedSince ??= now()
    const isAbandoned = now() - (parcel.unwantedSince ?? Infinity) >= LONGEST_UNWANTED
    if (!stopping && (target ? awaitsOwner(parcel) && !parcel.isOverdue : !isAbandoned)) {
      // One that waits already keeps its place, and its time limit.
      if (waiting.has(parcel)) return
      if (waiting.size < MOST_WAITING)
        return void waiting.set(
          parcel,
          every(LONGEST_WAIT, () => dispatch(Object.assign(parcel, { isOverdue: true }))),
        )
    }
    waiting.get(parcel)?.()
    waiting.delete(parcel)
    if (!target || sent.size >= MOST_SENT) return parcel.close()
    const ref = ++lastRef
    sent.set(ref, { parcel, to: target.id })
    void channel.send(target, { ...parcel.message, ref }, parcel.handle)
  }

  function announce(): void {
    const workers = cluster.workers()
    const owners = Array.from({ length: cluster.count }, (_, slot) => cluster.owner(slot)?.id ?? null)
    for (const worker of workers) void channel.send(worker, { kind: 'owners', owners })
    dispatchWaiting()
  }

  function awaitsOwner({ slot }: Parcel): boolean {
    return slot < cluster.count && !cluster.owner(slot)
  }

  function dispatchWaiting(): void {
    for (const parcel of [...waiting.keys()]) dispatch(parcel)
  }

  async function link({ slot, server, ref }: Extract<ToRelay, { kind: 'link' }>, asker: WorkerInfo): Promise<void> {
    try {
      const [near, far] = await socketPair()
      void giveToWorker(cluster, asker, near, (handle) => channel.send(asker, { kind: 'linked', ref }, handle))
      const message = { kind: 'adopt', server, isLink: true } as const
      dispatch({ slot, message, handle: handleOf(far), close: () => far.destroy() })
    } catch (error) {
      cluster.log.error(`sticky could not join two workers: ${textOf(error)}`)
      void channel.send(asker, { kind: 'linked', ref })
    }
  }

  cluster.on('fork', announce).on('ready', announce).on('leave', announce)
  cluster.on('exit', ({ id }) => {
    servers.delete(id)
    for (const [ref, { parcel, to }] of sent) if (to === id && sent.delete(ref)) dispatch(parcel)
  })
  cluster.on('stopping', () => {
    stopping = true
    announce()
  })
  channel.on((message, worker, received) => {
    if (message.kind === 'server') {
      servers.set(worker.id, (servers.get(worker.id) ?? new Set<string>()).add(message.server))
      // A worker can be ready before it listens.
      dispatchWaiting()
    } else if (message.kind === 'link') void link(message, worker)
    else if (message.kind === 'adopted') {
      sent.get(message.ref)?.parcel.close()
      sent.delete(message.ref)
    } else if (message.kind === 'pass') {
      const { slot, server, head } = message
      const handle = received as Handle
      dispatch({ slot, message: { kind: 'adopt', server, head }, handle, close: () => handle.close() })
    } else {
      servers.delete(worker.id)
      void channel.send(worker, { kind: 'finished' })
    }
  })
}
