// Runs in the master: keeps the ports open for the workers, and their connections even.
import cluster, { type Worker } from 'node:cluster'
import type { Log } from '../../contract'
import { advice } from '../../kit/advice'
import { guardsOf } from '../../kit/guards'
import { flag, oneOf } from '../../kit/readers'
import type { Hold, Listening, MasterTraffic } from '../../launcher/attachment'
import type { Config } from '../../launcher/options'
import { canKeepSockets, type LentSocket, onUdpClose, watchNodeListens } from '../../node/bind'
import type { SocketQuery } from '../../node/socket-query'
import { keyOf, PAUSE_ACCEPTING, placeOf, SOCKETS_VARIABLE, toMaster, toWorker } from '../../protocol'
import { readKeepAlive } from '../keep-alive'
import { aboveAverage, Balancer, excess } from './balance'
import { Ports } from './ports'

// For their tests, which thus run the code that is shipped.
export { aboveAverage, Balancer, excess }

const IN_USE =
  'Another program has that address, or the master does because listen() is called outside the worker function: ' +
  'stop that program, choose another address, or move listen() into the worker function or file'
const IN_USE_UNDER_COMMAND =
  'Another program has that address: stop that program, or choose another address. ' +
  "Under nodemon, this command's last run keeps the address unless --reload-signal frees SIGUSR2"

export function attachToMaster({ options, log, plugins }: Config): MasterTraffic {
  // Only workers use it, but a wrong value must fail before any fork.
  readKeepAlive(options)
  const chosen = oneOf('sockets', options.sockets, ['direct', 'round-robin']) ?? 'direct'
  const direct = chosen === 'direct' && process.env.NODE_CLUSTER_SCHED_POLICY?.trim() !== 'rr' && canKeepSockets()
  if (chosen === 'round-robin') chooseRoundRobin(log)
  if (flag('balance', options.balance) && !direct) {
    const why = chosen === 'direct' ? ', which this system or NODE_CLUSTER_SCHED_POLICY=rr rules out' : ''
    log.warn(`balance: true does nothing without sockets: 'direct'${why}`)
  }
  const ports = new Ports(log)
  // With no delay: a connection that was shed by mistake is gone, but an order to pause accepting can be cancelled at no cost.
  const lasting = new Balancer(PAUSE_ACCEPTING, aboveAverage, { unreported: 0, delay: 0 })
  // A client that is shed must be able to reach every worker, or it comes back to the one that has too many.
  const keptAlive = new Balancer('shed', excess, { onOrder: () => lasting.cancelOrders() })
  /** The workers that may have to leave their clients to others, until they are ready. */
  const held = new WeakMap<Worker, Hold>()
  const conflicts = new WeakMap<Worker, string>()
  const gone = new WeakSet<Worker>()
  const ready = new WeakSet<Worker>()
  const hasSocket = new WeakSet<Worker>()
  /** The workers that have a socket, are not held back from it, and have not left. */
  const accepting = new Set<Worker>()

  function follow(worker: Worker): void {
    const peer = worker.process
    if (!peer.pid) return
    toMaster.on(peer, 'inUse', ({ reason }) => {
      if (gone.has(worker)) return
      const owner = plugins.find((plugin) => reason.endsWith(`:${guardsOf(plugin).options.port}`))
      const conflict = owner
        ? `${owner.name} has that port in the master, so give ${owner.name} or the app another`
        : ports.explainInUse(worker, reason)
      if (conflict) conflicts.set(worker, conflict)
      log.once(conflict ? `${reason}; ${conflict}` : `${reason}. ${advice(IN_USE, IN_USE_UNDER_COMMAND)}`)
    })
    if (!direct) return
    toMaster.on(peer, 'bind', (request) => {
      if (gone.has(worker)) return
      const hold = held.get(worker)
      const isServed = ports.usersOf(request).some((user) => !held.has(user))
      const mustWait = hold === 'always' || (hold !== undefined && isServed)
      hasSocket.add(worker)
      if (!mustWait) noteAccepting(worker)
      ports.grant(worker, request, mustWait)
    })
    toMaster.on(peer, 'release', ({ key }) => ports.release(worker, key))
    toMaster.on(peer, 'connections', ({ count }) => keptAlive.note(worker, count))
    toMaster.on(peer, 'lasting', ({ count }) => lasting.note(worker, count))
    toMaster.on(peer, 'question', ({ ref, question }) => {
      const answer = ports.closeUnused((kept) => placeOf(kept.query) === question.key)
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

  function left(worker: Worker): void {
    gone.add(worker)
    ports.forget(worker)
    keptAlive.remove(worker)
    lasting.remove(worker)
    if (accepting.delete(worker)) tellIfAlone()
  }

  /** A worker with no port takes no part in the balance, or the others would always be above the average. */
  function noteAccepting(worker: Worker): void {
    accepting.add(worker)
    tellIfAlone()
    if (ready.has(worker)) for (const balancer of [keptAlive, lasting]) balancer.add(worker)
  }

  function tellIfAlone(): void {
    if (accepting.size > 2) return
    for (const { process } of accepting) void toWorker.send(process, { type: 'alone', isAlone: accepting.size === 1 })
  }

  // Through the master's own environment and Node's event, so that workers which the app forks share the ports too.
  process.env[SOCKETS_VARIABLE] = direct ? 'direct' : 'round-robin'
  cluster.on('fork', follow)

  return {
    onSockets,
    hold: (worker, when) => void held.set(worker, when),
    ready(worker) {
      if (held.delete(worker)) void toWorker.send(worker.process, { type: 'open' })
      ready.add(worker)
      if (hasSocket.has(worker)) noteAccepting(worker)
    },
    left,
    conflictOf: (worker) => conflicts.get(worker),
    closeUnused: () => void ports.closeUnused(),
    stop: () => ports.closeAll(),
    share(server) {
      if (!direct) throw new Error("thronged: the master can share a server only with sockets: 'direct'")
      return ports.share(server)
    },
  }
}

/** Node's default is round-robin everywhere but on Windows. `cluster.setupPrimary()` fixes the policy, and sets `exec`. */
function chooseRoundRobin(log: Log): void {
  const isUsersChoice = process.platform !== 'win32' || process.env.NODE_CLUSTER_SCHED_POLICY || cluster.settings.exec
  if (!isUsersChoice) cluster.schedulingPolicy = cluster.SCHED_RR
  if (cluster.schedulingPolicy !== cluster.SCHED_NONE) return
  log.warn(
    "sockets: 'round-robin' cannot take effect, since Node's scheduling policy is fixed at none; set " +
      'NODE_CLUSTER_SCHED_POLICY=rr, and leave cluster.schedulingPolicy alone',
  )
}

function onSockets(worker: Worker, listener: (listening: Listening) => void): void {
  let servers: Listening = { sockets: 0, ports: [] }
  let datagrams = 0
  const report = (): void => listener({ ...servers, sockets: servers.sockets + datagrams })
  worker.on('listening', ({ addressType }) => {
    if (!/^udp/.test(String(addressType))) return
    datagrams++
    report()
  })
  onUdpClose(worker, () => {
    // One that was closed while it was being bound has not been counted.
    datagrams = Math.max(datagrams - 1, 0)
    report()
  })
  toMaster.on(worker.process, 'listening', ({ count, ports = [] }) => {
    servers = { sockets: count, ports }
    report()
  })
}
