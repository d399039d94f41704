// Fits the advice in a message to how the cluster was started: by a call of throng(), or by the command.

/** A global, since the command, the launcher and each plugin have their own copy of this file. */
const COMMAND = Symbol.for('thronged.command')

export function markAsCommand(): void {
  Reflect.defineProperty(globalThis, COMMAND, { value: true })
}

export function isCommand(): boolean {
  return COMMAND in globalThis
}

/** Whoever runs the command has flags, but no options, and no code that runs in the master. */
export function advice(inCode: string, underCommand: string): string {
  return isCommand() ? underCommand : inCode
}

/** Only a worker function is given `disconnect`. A worker that is a file has Node's. */
export function disconnectCall({ worker }: { worker: unknown }): string {
  return typeof worker === 'function' && !isCommand() ? 'disconnect()' : 'cluster.worker.disconnect() of node:cluster'
}
