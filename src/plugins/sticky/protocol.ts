// A server is named by its address, which is the same in every worker.

export type ToDispatcher =
  | { kind: 'server'; server: string }
  /** Comes with a client's connection. `head` is what has been read from it, in base64. */
  | { kind: 'pass'; slot: number; server: string; head?: string | undefined }
  /** Asks for a link: a private connection to that server in the slot's worker. */
  | { kind: 'link'; slot: number; server: string; ref: number; origin?: unknown[] | undefined }
  /** The worker has the connection that came with this `ref`. */
  | { kind: 'adopted'; ref: number }
  /** The worker is about to exit. */
  | { kind: 'finish' }

export type FromDispatcher =
  /** The id of the worker that serves each slot, or null where none is ready. Earlier masters drop a link's `origin`. */
  | { kind: 'owners'; owners: (number | null)[]; relaysOrigin?: true }
  | Adoption
  /** Comes with the asker's end, unless the link could not be made. */
  | { kind: 'linked'; ref: number }
  /** No more connections will be sent. */
  | { kind: 'finished' }

/** Comes with a connection for the worker to serve. */
export interface Adoption {
  kind: 'adopt'
  ref: number
  server: string
  head?: string | undefined
  isLink?: true
  /** The fields that a link's socket is to show, such as the client's address. */
  origin?: unknown[] | undefined
}
