// Follows the work that certain code starts, apart from all else that keeps the process alive.
// Undocumented: the names of async resources' types, their `hasRef()`, and `process._getActiveHandles()`.
import { createHook, executionAsyncId } from 'node:async_hooks'
import type { Socket } from 'node:net'
import { warnOfMissing } from './missing'
import { isNodeItself } from './runtime'

type Resource = { hasRef?(): boolean }

/** Resources that end by themselves. Of the others, only those with `hasRef()` can keep a process alive. */
const ONE_OFF = /^PROMISE$|REQ|(WRITE|SHUTDOWN|CONNECT|QUERY)WRAP$/

export class StartedWork {
  /** The async ids of all that the code has started, directly or not. */
  private readonly started = new Set<number>()
  /** Those that have not ended. A promise is not held, so that one which nothing can settle is collected. */
  private readonly pending = new Map<number, Resource>()
  /** Older sockets that the code has written to. Their answers cannot be traced, so they count until they close. */
  private readonly written = new Set<Socket>()
  private openSpans = 0
  private readonly hook = createHook({
    init: (id, type, _trigger, resource: Resource) => {
      if (this.openSpans === 0 && !this.started.has(executionAsyncId())) return
      this.started.add(id)
      if (resource.hasRef) this.pending.set(id, resource)
      else if (ONE_OFF.test(type) || type === 'TickObject') this.pending.set(id, {})
    },
    promiseResolve: (id) => void this.pending.delete(id),
    destroy: (id) => {
      this.pending.delete(id)
      this.started.delete(id)
    },
  })

  /** Follows whatever is started from now until the function that this returns is called. */
  begin(): () => void {
    if (!isNodeItself()) return () => {}
    const before = new Map(openSockets().map((socket) => [socket, socket.bytesWritten]))
    this.hook.enable()
    this.openSpans++
    return () => {
      this.openSpans--
      for (const [socket, bytes] of before)
        if (socket.bytesWritten > bytes || socket.writableEnded) this.written.add(socket)
      // The hook slows every promise, and a worker may drain for long.
      if (this.isDone) this.hook.disable()
    }
  }

  /** Never true under Bun or Deno, which do not tell. */
  get isDone(): boolean {
    if (!isNodeItself() || this.openSpans > 0) return false
    const isAlive = (resource: Resource): boolean => resource.hasRef?.() ?? true
    return ![...this.pending.values()].some(isAlive) && [...this.written].every((socket) => socket.destroyed)
  }
}

/** Those that keep the process alive, less its standard output and error. */
function openSockets(): Socket[] {
  const handles = (process as unknown as { _getActiveHandles?(): (Socket & { fd?: number })[] })._getActiveHandles?.()
  if (!handles)
    warnOfMissing('process._getActiveHandles', 'a cleanup is not waited for on a socket that was open before')
  return (handles ?? []).filter(({ bytesWritten, fd }) => bytesWritten !== undefined && fd !== 1 && fd !== 2)
}
