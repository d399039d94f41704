// Undocumented: what a worker's Node asks its master for when a server listens.

/** A Unix socket has the port -1, and UDP a text as its `addressType`. */
export interface SocketQuery {
  address: string | null
  port: number | null
  addressType: number | string | null
  fd?: number
  flags?: number
  backlog?: number
  readableAll?: boolean
  writableAll?: boolean
}
