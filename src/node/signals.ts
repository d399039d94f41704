// Runs in a worker: holds a signal back from the listeners that the app has for it.
// Undocumented: Node binds a signal's watcher to whatever `process.emit` is when the first listener is added.

/** Keeps Node's watcher for a signal open, so that a late copy cannot kill the worker. */
function keeper(): void {}

/** Sends `signal` to `onSignal` alone. The app's listeners stay registered, but only `process.emit` reaches them. */
export function interceptSignal(signal: NodeJS.Signals, onSignal: () => void): void {
  const arm = (): void => {
    const listeners = process.rawListeners(signal) as (() => void)[]
    const { emit } = process
    process.removeAllListeners(signal)
    process.emit = function (this: NodeJS.Process, event: string, ...args: unknown[]) {
      return event === signal ? onSignal() : Reflect.apply(emit, this, [event, ...args])
    } as typeof emit
    process.on(signal, keeper)
    process.emit = emit
    for (const listener of listeners) process.on(signal, listener)
  }
  arm()
  process.on('removeListener', (event: string, listener: unknown) => {
    if (event === signal && listener === keeper) arm()
  })
}

/** How many listeners a signal has, besides the one that `interceptSignal` added. */
export function countListeners(signal: NodeJS.Signals): number {
  return process.listeners(signal).filter((listener) => listener !== keeper).length
}
