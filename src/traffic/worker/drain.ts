// Runs in a worker: what becomes of its servers and their connections in a stop. The launcher decides when.
import type { Server } from 'node:net'
import type { Log } from '../../contract'
import { now } from '../../kit/clock'
import type { Drain } from '../../launcher/attachment'
import type { StopTimes } from '../../launcher/times'
import { afterClose, holdConnections, listenHandleOf, prepareSocketClose } from '../../node/listen-handles'
import { closeWhenEmpty } from './close-when-empty'
import type { Servers } from './servers'

const LATE_CLOSE =
  'the app closed its server a second or more after its signal handler began, and the port was closed all that ' +
  "time; to keep serving until then, set handlers: 'first'"

export function beginDrain(servers: Servers, times: StopTimes, log: Log, id: number): Drain {
  const { connections } = servers
  const ending = [...servers.listening]
  const closeListeners: (() => void)[] = []

  function sweep(): Promise<void> {
    return connections.closeIdleUntil(() => connections.count + servers.unplaced === 0, times.linger)
  }

  function onClose(): void {
    // After `close()` has returned, when the server no longer says that it listens.
    process.nextTick(() => {
      for (const listener of closeListeners) listener()
    })
  }

  /** The app may close a server before the first sweep, and then waits for its idle connections to go. */
  function closedEarly(server: Server): void {
    if (server.listening) return
    onClose()
    void sweep()
  }

  async function stopAccepting(server: Server, emptyQueue: boolean): Promise<void> {
    const handle = listenHandleOf(server)
    if (!handle) return
    const close = prepareSocketClose(server, handle, onClose)
    const queueTimes = { quiet: times.quiet, limit: times.linger }
    const acceptor = servers.direct?.acceptorOf(server)
    if (!emptyQueue) return close()
    if (acceptor) return acceptor.closeWhenEmpty(close, queueTimes)
    const held = holdConnections(handle)
    await closeWhenEmpty({ close }, held.count, queueTimes)
    held.serve()
  }

  servers.beginStop()
  connections.beginDrain(ending)
  for (const server of ending) afterClose(listenHandleOf(server), () => process.nextTick(closedEarly, server))
  // A socket that was asked for before the stop may arrive after it.
  servers.onLaterServer((server) => servers.isForCleanup(server) || stopAccepting(server, false))

  return {
    hadServers: ending.length > 0,
    async stopAccepting(emptyQueue) {
      await Promise.all(ending.map((server) => stopAccepting(server, emptyQueue)))
    },
    answered: () => connections.closeIdleUntil(() => !connections.hasHttp && servers.unplaced === 0, times.linger),
    finished: sweep,
    closeEndless(why) {
      const count = connections.closeEndless()
      if (count === 0 || why === 'crash') return
      log.warn(
        `worker ${id} closed ${count} connection${count === 1 ? '' : 's'} that would never end, such as ` +
          'WebSockets, since grace is nearly over; to stop sooner, close them on self.signal',
      )
    },
    closeServers() {
      for (const server of ending) if (server.listening) server.close()
      return new Promise(setImmediate)
    },
    closedByApp: () =>
      new Promise((resolve) => {
        const check = (): unknown => ending.some((server) => server.listening) || resolve()
        closeListeners.push(check)
        check()
      }),
    warnOfLateClose(unless) {
      const lateFrom = now() + times.lateClose
      closeListeners.push(() => now() >= lateFrom && !unless() && log.once(LATE_CLOSE))
    },
    allowListen(allowed) {
      servers.cleaningUp = allowed
    },
  }
}
