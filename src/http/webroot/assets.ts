// Sends files through `send`, which knows types, ranges and ETags, and keeps the bodies of small ones in memory.
import type { Stats } from 'node:fs'
import { readFile } from 'node:fs/promises'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { peerError } from '../../kit/modules'
import { respondWith } from '../../kit/respond'

const LARGEST_CACHED = 2 * 2 ** 20
/** What an entry costs beyond its body, so that empty files are bounded too. */
const ENTRY_COST = 512

interface Sender {
  stream(file: string, range: { start: number; end: number }): void
}

function loadSend(): typeof import('send') {
  try {
    return require('send')
  } catch (error) {
    throw peerError('send', 'webroot({ static: true })', error)
  }
}

export class Assets {
  private readonly send = loadSend()
  /** In order of last use. */
  private readonly cache = new Map<string, { body: Buffer; version: string }>()
  private used = 0
  /** Bytes that unfinished responses hold. A slow client keeps a body in memory after the cache has dropped it. */
  private inFlight = 0

  constructor(
    private readonly root: string,
    private readonly capacity: number,
  ) {}

  serve(request: IncomingMessage, response: ServerResponse, path: string): void {
    if (request.method !== 'GET' && request.method !== 'HEAD') return respondWith(response, 405, { Allow: 'GET, HEAD' })
    const sending = this.send(request, path.split('/').map(encodeURIComponent).join('/'), {
      root: this.root,
      index: false,
      // The site has decided that already, and lets /.well-known through.
      dotfiles: 'allow',
    })
    sending.on('error', (error: { status?: number; headers?: Record<string, string> }) => {
      respondWith(response, error.status ?? 500, error.headers)
    })
    sending.on('directory', () => respondWith(response, 404))
    sending.on('file', (_file: string, stats: Stats) => {
      if (stats.size + ENTRY_COST > Math.min(LARGEST_CACHED, this.capacity - this.inFlight)) return
      // A response with no socket, since it is pipelined or its client has gone, may never emit `close`.
      if (!response.socket || response.socket.destroyed) return
      const sender = sending as unknown as Sender
      // `send` has settled the headers by the time it calls this for the body.
      sender.stream = this.streamFromCache(response, stats)
    })
    sending.pipe(response)
  }

  /** Returned, since V8 would put a function written straight into a property in its old space, with the response. */
  private streamFromCache(response: ServerResponse, stats: Stats): Sender['stream'] {
    return (file, { start, end }) => {
      this.inFlight += stats.size
      response.once('close', () => {
        this.inFlight -= stats.size
      })
      this.read(file, stats).then(
        (body) => (body.length === stats.size ? response.end(body.subarray(start, end + 1)) : response.destroy()),
        () => respondWith(response, 500),
      )
    }
  }

  private async read(file: string, { ino, size, mtimeMs }: Stats): Promise<Buffer> {
    const version = `${ino} ${size} ${mtimeMs}`
    const cached = this.cache.get(file)
    const body = cached?.version === version ? cached.body : await readFile(file)
    this.forget(file)
    if (body.length !== size) return body
    this.cache.set(file, { body, version })
    this.used += size + ENTRY_COST
    for (const oldest of this.cache.keys()) {
      if (this.used <= this.capacity) break
      this.forget(oldest)
    }
    return body
  }

  private forget(file: string): void {
    const entry = this.cache.get(file)
    if (entry) this.used -= entry.body.length + ENTRY_COST
    this.cache.delete(file)
  }
}
