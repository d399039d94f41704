// Runs in the master: holds the ports, tells when a worker may take them, and keeps the workers' connections even.
import cluster, { type Worker } from 'node:cluster'
import { oneOf } from '../../kit/readers'
import type { MasterTraffic } from '../../launcher/attachment'
import type { Config } from '../../launcher/options'
import { canHoldSockets, type LentSocket, type SocketQuery, watchNodeListens } from '../../node/bind'
import { readKeepAlive } from '../keep-alive'
import { converse, keyOf, orders, reports, SOCKETS_VARIABLE } from '../protocol'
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
    reports.receive(worker.process, (report) => {
      if (gone.has(worker)) return
      if (report.type === 'inUse') log.once(`${report.reason}. ${IN_USE}`)
      else if (!direct) return
      else if (report.type === 'bind') ports.grant(worker, report, held.has(worker))
      else if (report.type === 'release') ports.release(worker, report.key)
      else if (report.type === 'connections') keptAlive.note(worker, report.count)
      else if (report.type === 'lasting') lasting.note(worker, report.count)
    })
    if (!direct) return
    converse(worker.process, ({ ask, key }) => ask === 'free' && ports.closeUnused((kept) => kept.includes(key)))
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
    if (held.delete(worker)) void orders.send(worker.process, { type: 'open' })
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
  reports.receive(worker.process, (report) => report.type === 'listening' && count({ servers: report.count }))
}
