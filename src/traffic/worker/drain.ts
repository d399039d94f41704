// Runs in a worker: what becomes of its servers and their connections in a stop. The launcher decides when.
import type { Server } from 'node:net'
import type { StopCause } from '../../contract'
import { within } from '../../kit/clock'
import { deferred } from '../../kit/deferred'
import type { Drain } from '../../launcher/attachment'
import type { StopTimes } from '../../launcher/times'
import {
  type AcceptedHandle,
  afterClose,
  connectionListenerOf,
  listenHandleOf,
  onClient,
  prepareSocketClose,
} from '../../node/listen-handles'
import { toMaster, toWorker } from '../../protocol'
import { closeWhenEmpty } from './close-when-empty'
import type { Servers } from './servers'

export function beginDrain(servers: Servers, cause: StopCause, { linger, quiet, step }: StopTimes): Drain {
  const { connections } = servers
  const { abandoned } = connections
  const draining = [...servers.listening]
  const allClosed = deferred<number>()
  const masterHasHeard = new Promise((resolve) => toWorker.on(process, 'heard', resolve))
  /** This worker may then be the last on its sockets. */
  const clusterMayEnd = cause === 'stop' || cause === 'signal' || cause === 'orphan'

  const untilNoConnections = (): Promise<void> =>
    connections.closeIdleUntil(() => servers.connectionCount === 0 && !abandoned.awaited, linger)

  /** Deferred until `close()` has returned, when the server no longer says that it listens. */
  function onServerClose(server: Server): void {
    process.nextTick(() => {
      if (!draining.some(({ listening }) => listening)) allClosed.resolve(draining.length)
      // The callback of `close()` waits for the idle connections too.
      if (!server.listening) void untilNoConnections()
    })
  }

  async function stopAccepting(server: Server, takeQueue: boolean): Promise<void> {
    const handle = listenHandleOf(server)
    if (!handle) return
    const close = prepareSocketClose(server, handle, () => onServerClose(server))
    if (!takeQueue) return close()
    const acceptor = servers.direct?.acceptorOf(server)
    if (acceptor) return acceptor.closeWhenEmpty(close, { quiet, limit: step })
    const serve = connectionListenerOf(handle)
    const waiting: AcceptedHandle[] = []
    onClient(handle, (client) => waiting.push(client))
    await closeWhenEmpty({ close }, () => waiting.length, { quiet, limit: step })
    for (const client of waiting) serve(client)
  }

  void toMaster.send(process, { type: 'leaving', byApp: cause === 'disconnect' })
  servers.beginStop((lateServer) => stopAccepting(lateServer, false))
  connections.beginDrain(draining)
  for (const server of draining) afterClose(listenHandleOf(server), () => onServerClose(server))
  if (draining.length === 0) allClosed.resolve(0)

  return {
    stopAccepting: () =>
      servers.ignoreListensDuring(async () => {
        // If the master got the signal too, it must let go of the sockets first, or its close would reset their queues.
        if (cause === 'signal') await within(step, masterHasHeard)
        await Promise.all(draining.map((server) => stopAccepting(server, clusterMayEnd)))
      }),
    untilAnswered: (limit = Infinity) =>
      servers.ignoreListensDuring(() =>
        within(
          limit,
          connections.closeIdleUntil(
            () => !connections.hasHttp && !servers.direct?.waiting && !abandoned.awaited,
            linger,
          ),
        ),
      ),
    closeServers: () =>
      servers.ignoreListensDuring(async () => {
        await untilNoConnections()
        for (const server of draining) if (server.listening) server.close()
        await new Promise(setImmediate)
      }),
    untilNoConnections,
    untilServersClosed: () => allClosed.promise,
    closeEndless: () => connections.closeEndless(),
  }
}
