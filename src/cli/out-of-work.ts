/** Calls `listener` at the point where plain `node` would exit. The app's own listeners do not hear of it. */
export function onOutOfWork(listener: () => void): () => void {
  const { emit } = process
  let watching = true
  const stop = (): void => {
    if (watching) process.channel?.ref()
    watching = false
  }
  process.emit = function (this: NodeJS.Process, ...args: unknown[]) {
    if (!watching || args[0] !== 'beforeExit') return Reflect.apply(emit, this, args)
    stop()
    listener()
    return true
  } as typeof emit
  process.channel?.unref()
  return stop
}
