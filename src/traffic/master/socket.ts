// Runs in the master: one listening socket, and the file of a Unix socket.
import type { Worker } from 'node:cluster'
import { lstatSync, renameSync, rmSync } from 'node:fs'
import { attempt } from '../../kit/attempt'
import { type BoundHandle, bindWithoutListening } from '../../node/bind'
import type { SocketQuery } from '../../node/socket-query'

export class BoundSocket {
  readonly users = new Set<Worker>()
  /** The TLS ticket keys that all its workers use, so that sessions outlive a worker, and whether an app chose them. */
  tickets: unknown
  ownTickets = false
  private readonly path: string | undefined
  /** The device and inode that the path had when it was bound. */
  private readonly file: string | undefined
  private closed = false

  constructor(
    readonly handle: BoundHandle,
    readonly query: SocketQuery,
  ) {
    this.path = query.port === -1 && query.address?.startsWith('/') ? query.address : undefined
    this.file = this.fileAtPath()
  }

  /** Returns an errno on failure. */
  static bind(query: SocketQuery): BoundSocket | number {
    const handle = bindWithoutListening(query)
    return typeof handle === 'number' ? handle : new BoundSocket(handle, query)
  }

  /** Whether it is a Unix socket that clients can no longer reach, or whose file has another mode than `query` wants. */
  needsNewFile({ readableAll, writableAll }: SocketQuery): boolean {
    const sameMode = !readableAll === !this.query.readableAll && !writableAll === !this.query.writableAll
    return this.path !== undefined && !(sameMode && this.fileAtPath() === this.file)
  }

  removeFile(): void {
    if (this.path && this.fileAtPath() === this.file) attempt(() => rmSync(this.path as string))
  }

  close(): void {
    if (this.closed) return
    this.closed = true
    // libuv removes whatever is at the path as it closes. If that is a newer socket's file, it is renamed meanwhile.
    const { path = '' } = this
    const aside = `${path}.${process.pid}`
    const isRenamed = this.fileAtPath() !== this.file && attempt(() => [renameSync(path, aside)])
    this.handle.close()
    if (isRenamed) attempt(() => renameSync(aside, path))
  }

  private fileAtPath(): string | undefined {
    const stats = this.path ? attempt(() => lstatSync(this.path as string, { bigint: true })) : undefined
    return stats && `${stats.dev}:${stats.ino}`
  }
}
