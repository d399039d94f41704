// Runs in a worker under Bun, whose HTTP server has no listening socket but a server of Bun's own.
// Undocumented: that `_handle` is that server, and the symbol under which a cluster's handle is kept beside it.
import type { Server } from 'node:net'

interface BunHandle {
  close(): void
}

let handles: WeakMap<object, BunHandle> | undefined

/** Makes Bun's server look like a listening socket, which the server's `close()` closes as it would on Node. */
export function handleForBun(server: Server, native: { stop(): unknown }): BunHandle {
  handles ??= new WeakMap()
  const known = handles.get(native)
  if (known) return known
  const handle = {
    close(): void {
      const key = Object.getOwnPropertySymbols(server).find((symbol) => /clusterHandle/.test(String(symbol)))
      if (key) Reflect.get(server, key)?.close()
      void native.stop()
    },
  }
  handles.set(native, handle)
  const { close } = server
  server.close = (callback) => {
    const current = Reflect.get(server, '_handle')
    server.close = close
    ;(current === native ? handle : current)?.close()
    return server.close(callback)
  }
  return handle
}
