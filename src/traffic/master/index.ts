// Runs in the master: holds the ports, and keeps the workers' connections even.
import type { Worker } from 'node:cluster'
import { oneOf } from '../../kit/readers'
import type { MasterTraffic } from '../../launcher/attachment'
import type { Config } from '../../launcher/options'
import { canHoldSockets } from '../../node/bind'
import { readKeepAlive } from '../keep-alive'
import { reports, SOCKETS_VARIABLE } from '../protocol'
import { Balancer } from './balance'
import { Ports } from './ports'

export function attachToMaster({ options, log }: Config): MasterTraffic {
  // Only workers use it, but a wrong value must fail before any fork.
  readKeepAlive(options)
  const chosen = oneOf('sockets', options.sockets, ['direct', 'round-robin']) ?? 'direct'
  const direct = chosen === 'direct' && canHoldSockets() && process.env.NODE_CLUSTER_SCHED_POLICY?.trim() !== 'rr'
  const ports = new Ports()
  const balancer = new Balancer()
  const gone = new WeakSet<Worker>()
  const explained = new Set<string>()

  function explainInUse(reason: string): void {
    if (explained.has(reason)) return
    explained.add(reason)
    log.warn(
      `${reason}. Another program has that address, or the master does because listen() is called outside ` +
        'the worker function: stop that program, choose another address, or move listen() into the worker function',
    )
  }

  return {
    env: { [SOCKETS_VARIABLE]: direct ? 'direct' : 'round-robin' },
    watch(worker, onListening) {
      const listening = { servers: 0, datagrams: 0 }
      const count = (news: Partial<typeof listening>): void => {
        Object.assign(listening, news)
        onListening(listening.servers + listening.datagrams)
      }
      worker.on('listening', ({ addressType }) => {
        if (typeof addressType === 'string') count({ datagrams: listening.datagrams + 1 })
      })
      reports.receive(worker.process, (report) => {
        if (gone.has(worker)) return
        if (report.type === 'listening') count({ servers: report.count })
        else if (report.type === 'bind') ports.grant(worker, report)
        else if (report.type === 'release') ports.release(worker, report.key)
        else if (report.type === 'connections' && direct) balancer.note(worker, report.count)
        else if (report.type === 'inUse') explainInUse(report.reason)
      })
    },
    ready: (worker) => balancer.add(worker),
    left(worker) {
      gone.add(worker)
      ports.forget(worker)
      balancer.remove(worker)
    },
    settled: () => void ports.closeUnused(),
    stop: () => ports.closeAll(),
    share(server) {
      if (!direct) throw new Error("thronged: the master can share a server only with sockets: 'direct'")
      return ports.share(server)
    },
  }
}
