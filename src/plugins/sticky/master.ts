// Runs in the master: takes connections from the worker that accepted them to the one they belong to.
import type { Cluster, WorkerInfo } from '../../contract'
import { every, now } from '../../kit/clock'
import { spareDescriptors } from '../../kit/descriptors'
import { textOf } from '../../kit/log'
import { Questions } from '../../kit/questions'
import { socketPair } from '../../kit/socket-pair'
import { giveToWorker, type Handle, handleOf } from '../../node/connection-handles'
import type { Adoption, FromDispatcher, ToDispatcher } from './protocol'

/** A connection waits this long for its slot to have a ready worker, and then goes to another as soon as there is one. */
const LONGEST_WAIT = 10_000
/**
 * A connection is closed once workers have been ready this long with none that has its server, which the app must have
 * given up. Not at once: a worker is ready when the first of its servers listens.
 */
const LONGEST_WITHOUT_SERVER = 10_000
/** Past this many, connections do not wait at all. */
const MOST_WAITING = 1000
/** Past this many that one worker has not taken yet, as when it hangs, its connections are closed. */
const MOST_SENT = 10_000
/** Toward `MOST_SENT`, a connection counts once more for each so many characters that were read from it. */
const HEAD_UNIT = 4096

/** A connection on its way to a worker. */
interface Transfer {
  slot: number
  message: Omit<Adoption, 'ref'>
  handle: Handle
  /** Whether it has waited `LONGEST_WAIT`. */
  isOverdue?: boolean
  /** Since when workers have been ready with none that has its server. */
  withoutServerSince?: number | undefined
  /** Closes the master's copy. */
  close(): void
}

export function dispatchConnections(cluster: Cluster): void {
  const channel = cluster.channel<ToDispatcher, FromDispatcher>('sticky')
  /** The servers of each worker that can still take a connection. */
  const servers = new Map<number, Set<string>>()
  /** With the function that cancels the timer of each. */
  const waiting = new Map<Transfer, () => void>()
  /** The connections that have been sent to a worker, which has not yet said that it has them. */
  const adoptions = new Questions<true>()
  /** How many of those each worker has. */
  const untaken = new Map<number, { count: number }>()
  /** The last link that each worker has asked for. Its next is made after that, so that a burst takes no descriptors. */
  const lastLinks = new Map<number, Promise<void>>()
  const descriptors = spareDescriptors()
  let stopping = false

  /** Each queue may take three quarters of the descriptors that the others leave, so that a full one starves no other. */
  function hasRoom(length: number, most: number): boolean {
    const held = [...untaken.values()].reduce((sum, { count }) => sum + count, waiting.size)
    // `held` includes this queue, so three times what is free comes to three quarters.
    return length < Math.min(most, 3 * (descriptors - held))
  }

  function dispatch(transfer: Transfer): void {
    const rank = ({ state, slot }: WorkerInfo): number => Number(state === 'ready') * 2 + Number(slot === transfer.slot)
    const workers = cluster.workers()
    const [target] = workers
      .filter(({ id }) => servers.get(id)?.has(transfer.message.server))
      .sort((a, b) => rank(b) - rank(a))
    if (target || workers.every(({ state }) => state !== 'ready')) transfer.withoutServerSince = undefined
    else transfer.withoutServerSince ??= now()
    const isAbandoned = now() - (transfer.withoutServerSince ?? Infinity) >= LONGEST_WITHOUT_SERVER
    if (!stopping && (target ? awaitsOwner(transfer) && !transfer.isOverdue : !isAbandoned)) {
      // One that waits already keeps its place, and its time limit.
      if (waiting.has(transfer)) return
      if (hasRoom(waiting.size, MOST_WAITING))
        return void waiting.set(
          transfer,
          every(LONGEST_WAIT, () => dispatch(Object.assign(transfer, { isOverdue: true }))),
        )
    }
    waiting.get(transfer)?.()
    waiting.delete(transfer)
    if (!target || !hasRoom(untaken.get(target.id)?.count ?? 0, MOST_SENT)) transfer.close()
    else void sendTo(target, transfer)
  }

  /** The master keeps its copy until the worker has the connection, so that a worker which dies first loses none. */
  async function sendTo(worker: WorkerInfo, transfer: Transfer): Promise<void> {
    const send = (ref: number): void => void channel.send(worker, { ...transfer.message, ref }, transfer.handle)
    const sent = untaken.get(worker.id) ?? { count: 0 }
    untaken.set(worker.id, sent)
    const weight = 1 + Math.floor((transfer.message.head?.length ?? 0) / HEAD_UNIT)
    sent.count += weight
    const isTaken = await adoptions.ask(send, { of: worker.id })
    sent.count -= weight
    if (isTaken) transfer.close()
    else dispatch(transfer)
  }

  function sendOwners(): void {
    const workers = cluster.workers()
    const owners = Array.from({ length: cluster.count }, (_, slot) => cluster.owner(slot)?.id ?? null)
    for (const worker of workers) void channel.send(worker, { kind: 'owners', owners, relaysOrigin: true })
    dispatchWaiting()
  }

  function awaitsOwner({ slot }: Transfer): boolean {
    return slot < cluster.count && !cluster.owner(slot)
  }

  function dispatchWaiting(): void {
    for (const transfer of [...waiting.keys()]) dispatch(transfer)
  }

  async function link(
    { slot, server, ref, origin }: Extract<ToDispatcher, { kind: 'link' }>,
    asker: WorkerInfo,
  ): Promise<void> {
    try {
      const [near, far] = await socketPair()
      const given = giveToWorker(cluster, asker, near, (handle) => channel.send(asker, { kind: 'linked', ref }, handle))
      const message = { kind: 'adopt', server, isLink: true, origin } as const
      dispatch({ slot, message, handle: handleOf(far), close: () => far.destroy() })
      await given
    } catch (error) {
      cluster.log.error(`sticky could not join two workers: ${textOf(error)}`)
      void channel.send(asker, { kind: 'linked', ref })
    }
  }

  cluster.on('fork', sendOwners).on('ready', sendOwners).on('leave', sendOwners)
  cluster.on('exit', ({ id }) => {
    servers.delete(id)
    untaken.delete(id)
    lastLinks.delete(id)
    adoptions.answerAll(undefined, id)
  })
  cluster.on('stopping', () => {
    stopping = true
    sendOwners()
  })
  channel.on((message, worker, received) => {
    if (message.kind === 'server') {
      servers.set(worker.id, (servers.get(worker.id) ?? new Set<string>()).add(message.server))
      // A worker can be ready before it listens.
      dispatchWaiting()
    } else if (message.kind === 'link') {
      const previous = lastLinks.get(worker.id) ?? Promise.resolve()
      lastLinks.set(
        worker.id,
        previous.then(() => link(message, worker)),
      )
    } else if (message.kind === 'adopted') adoptions.answer(message.ref, true)
    else if (message.kind === 'pass') {
      const { slot, server, head } = message
      const handle = received as Handle
      dispatch({ slot, message: { kind: 'adopt', server, head }, handle, close: () => handle.close() })
    } else if (message.kind === 'finish') {
      servers.delete(worker.id)
      void channel.send(worker, { kind: 'finished' })
    }
  })
}
