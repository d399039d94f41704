// Runs in a worker: knows which worker serves each slot, and moves connections there through the master.
import type { SendHandle } from 'node:child_process'
import type { Server, Socket } from 'node:net'
import type { Self, WorkerChannel } from '../../contract'
import { Questions } from '../../kit/questions'
import { canGiveAway, expectSockets, giveToMaster, socketFrom } from '../../node/connection-handles'
import { slotOf } from './choose'
import type { LinksBySlot } from './links'
import type { Adoption, FromDispatcher, ToDispatcher } from './protocol'

/** Node sends sockets one at a time. Past this many that wait for their turn, a worker serves new connections itself. */
const MOST_PASSING = 1000

type Adopt = (handle: SendHandle, message: Adoption) => void

export class Router {
  /** The links that are closed when their slot gets another worker. */
  readonly links = new Set<LinksBySlot>()
  masterRelaysOrigin = false
  private readonly channel: WorkerChannel<FromDispatcher, ToDispatcher>
  private readonly adopters = new Map<string, Adopt>()
  private readonly askedLinks = new Questions<SendHandle>()
  private readonly askedToFinish = new Questions<true>()
  private owners: (number | null)[] = []
  private passing = 0

  constructor(private readonly self: Self) {
    expectSockets(self)
    this.channel = self.channel('sticky')
    this.channel.on((message, handle) => {
      if (message.kind === 'owners') {
        this.masterRelaysOrigin = message.relaysOrigin === true
        this.setOwners(message.owners)
      } else if (message.kind === 'adopt') {
        // The master keeps its copy until the app has this one. No byte is read before the next turn.
        try {
          this.adopters.get(message.server)?.(handle, message)
        } finally {
          void this.channel.send({ kind: 'adopted', ref: message.ref })
        }
      } else if (message.kind === 'linked') this.askedLinks.answer(message.ref, handle)
      else if (message.kind === 'finished') this.askedToFinish.answerAll(true)
    })
    process.once('disconnect', () => {
      this.askedLinks.answerAll(undefined)
      this.askedToFinish.answerAll(undefined)
    })
    // Connections may be on their way here. The master's answer comes after the last of them.
    self.onStop(() => this.askedToFinish.ask(() => this.channel.send({ kind: 'finish' })))
  }

  canPass(socket: Socket): boolean {
    return this.passing < MOST_PASSING && canGiveAway(socket)
  }

  /** Has `adopt` called with each connection that is sent to this worker for `server`. Returns the server's name. */
  register(server: Server, adopt: Adopt): string {
    const name = JSON.stringify(server.address() ?? null)
    this.adopters.set(name, adopt)
    void this.channel.send({ kind: 'server', server: name })
    return name
  }

  /** The client's slot, unless this worker is to serve it. */
  foreignSlot(client: string | undefined): number | undefined {
    if (client === undefined || !process.connected) return undefined
    const slot = slotOf(client, this.owners.length)
    const owner = this.owners[slot]
    // When the whole cluster stops, an answer from the wrong slot is better than none.
    const clusterStops = this.self.signal.aborted && this.owners.every((id) => id === null)
    return owner === undefined || owner === this.self.id || clusterStops ? undefined : slot
  }

  /** Moves a connection to a slot's worker. `head` is what has been read from it. */
  pass(socket: Socket, slot: number, server: string, head?: Buffer): void {
    const message = { kind: 'pass', slot, server, head: head?.toString('base64') } as const
    this.passing++
    void giveToMaster(this.self, socket, (handle) => this.channel.send(message, handle)).finally(() => this.passing--)
  }

  /** `origin` is what the other worker's app is to see of the link before any request. */
  async openLink(slot: number, server: string, origin?: unknown[]): Promise<Socket> {
    const handle = await this.askedLinks.ask((ref) => this.channel.send({ kind: 'link', slot, server, ref, origin }))
    if (!handle) throw new Error('no link')
    return socketFrom(handle)
  }

  private setOwners(owners: (number | null)[]): void {
    for (const links of this.links) links.retire((slot) => owners[slot] !== this.owners[slot])
    this.owners = owners
  }
}
