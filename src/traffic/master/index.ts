// Runs in the master: holds the ports, tells when a worker may take them, and keeps the workers' connections even.
import cluster, { type Worker } from 'node:cluster'
import { oneOf } from '../../kit/readers'
import type { MasterTraffic } from '../../launcher/attachment'
import type { Config } from '../../launcher/options'
import { canHoldSockets, type LentSocket, watchNodeListens } from '../../node/bind'
import type { SocketQuery } from '../../node/socket-query'
import { keyOf, SOCKETS_VARIABLE, toMaster, toWorker } from '../../protocol'
import { readKeepAlive } from '../keep-alive'
import { Balancer, excess, offers } from './balance'
import { Ports } from './ports'
import { Evidence, READY_WHEN } from './readiness'

const IN_USE =
  'Another program has that address, or the master does because listen() is called outside the worker function: ' +
  'stop that program, choose another address, or move listen() into the worker function'

export function attachToMaster({ options, log }: Config): MasterTraffic {
  // Only workers use it, but a wrong value must fail before any fork.
  readKeepAlive(options)
  const readyWhen = oneOf('readyWhen', options.readyWhen, READY_WHEN) ?? 'auto'
  const chosen = oneOf('sockets', options.sockets, ['direct', 'round-robin']) ?? 'direct'
  const direct = chosen === 'direct' && canHoldSockets() && process.env.NODE_CLUSTER_SCHED_POLICY?.trim() !== 'rr'
  if (chosen === 'direct' && !canHoldSockets())
    log.info("ports cannot be held here, so Node's own distribution is used")
  const ports = new Ports(log)
  const keptAlive = new Balancer('shed', excess)
  // With no delay: unlike shedding, an offer can be taken back.
  const lasting = new Balancer('offer', offers, 0, 0)
  const held = new WeakSet<Worker>()
  const gone = new WeakSet<Worker>()
  /** Kept past a worker's end, for its replacement. */
  const evidenceOf = new WeakMap<Worker, Evidence>()
  const present = new Set<Evidence>()

  function follow(worker: Worker): void {
    if (!worker.process.pid) return
    const peer = worker.process
    toMaster.on(peer, 'inUse', ({ reason }) => gone.has(worker) || log.once(`${reason}. ${IN_USE}`))
    if (!direct) return
    toMaster.on(peer, 'bind', (request) => gone.has(worker) || ports.grant(worker, request, held.has(worker)))
    toMaster.on(peer, 'release', ({ key }) => ports.release(worker, key))
    toMaster.on(peer, 'connections', ({ count }) => keptAlive.note(worker, count))
    toMaster.on(peer, 'lasting', ({ count }) => lasting.note(worker, count))
    toMaster.on(peer, 'question', ({ ref, question }) => {
      const answer = question.ask === 'free' && ports.closeUnused((kept) => kept.includes(question.key))
      void toWorker.send(peer, { type: 'answer', ref, answer })
    })
    watchNodeListens(
      worker,
      (query, index) => lend(worker, query, index),
      (key) => ports.release(worker, key),
    )
    worker.once('exit', () => left(worker))
  }

  function lend(worker: Worker, query: SocketQuery, index: number): LentSocket | undefined {
    // For a worker that is stopping, listen(0) means a new port.
    if (gone.has(worker) && query.port === 0) return undefined
    const key = keyOf(query, index)
    const socket = ports.lend(gone.has(worker) ? undefined : worker, key)
    return socket && { key, handle: socket.handle, tickets: socket.tickets }
  }

  function admit(worker: Worker): void {
    if (held.delete(worker)) void toWorker.send(worker.process, { type: 'open' })
    keptAlive.add(worker)
    lasting.add(worker)
  }

  function left(worker: Worker): void {
    const evidence = evidenceOf.get(worker)
    evidence?.leave()
    if (evidence) present.delete(evidence)
    gone.add(worker)
    ports.forget(worker)
    for (const part of [keptAlive, lasting]) part.remove(worker)
  }

  // Through the master's own environment and Node's event, so that workers which the app forks share the ports too.
  process.env[SOCKETS_VARIABLE] = direct ? 'direct' : 'round-robin'
  cluster.on('fork', follow)

  return {
    watch(worker, predecessor, trial, onProgress) {
      const evidence = new Evidence(readyWhen, predecessor && evidenceOf.get(predecessor), trial, (becameReady) => {
        if (becameReady) admit(worker)
        onProgress(becameReady)
      })
      evidenceOf.set(worker, evidence)
      present.add(evidence)
      if (evidence.mustProveItself) held.add(worker)
      countSockets(worker, (sockets) => evidence.add({ sockets }))
      return evidence
    },
    left,
    isServing: () => [...present].some((evidence) => evidence.serves),
    filled() {
      if ([...present].every((evidence) => evidence.complete)) ports.closeUnused()
    },
    stop: () => ports.closeAll(),
    share(server) {
      if (!direct) throw new Error("thronged: the master can share a server only with sockets: 'direct'")
      return ports.share(server)
    },
  }
}

/** Tells `listener` on how many sockets a worker listens, whenever that changes. */
function countSockets(worker: Worker, listener: (sockets: number) => void): void {
  const listening = { servers: 0, datagrams: 0 }
  const count = (news: Partial<typeof listening>): void => {
    Object.assign(listening, news)
    listener(listening.servers + listening.datagrams)
  }
  worker.on('listening', ({ addressType }) => {
    if (/^udp/.test(String(addressType))) count({ datagrams: listening.datagrams + 1 })
  })
  toMaster.on(worker.process, 'listening', (report) => count({ servers: report.count }))
}
