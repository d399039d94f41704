// Runs in the master: carries letters and replies between processes, the master among them.
import type { Socket } from 'node:net'
import { serialize } from 'node:v8'
import type { Cluster, MasterChannel, WorkerInfo } from '../../contract'
import { after, now } from '../../kit/clock'
import { textOf } from '../../kit/log'
import { socketPair } from '../../kit/socket-pair'
import { giveToWorker } from '../../node/connection-handles'
import { Outlet } from './outlet'
import { type Address, type FromRouter, type Letter, MOST_WAITING, type Reply, sizeOf, type ToRouter } from './protocol'

export type Party = WorkerInfo | 'master'
type Delivery = Letter & { from: Address }

/** What is on its way to one slot. */
interface Mailbox {
  /** `only` names the worker that a letter is for, where that is not simply whoever is ready first. */
  waiting: { letter: Delivery; only?: number | undefined }[]
  /** Of the letters that wait here or in a pipe. */
  bytes: number
  full: boolean
  trimming?: boolean
}

/** A worker that has taken no message for this long has stopped reading. */
const STALL = 1000

function isStalled(outlet: { length: number; movedAt: number } | undefined): boolean {
  return outlet !== undefined && outlet.length >= MOST_WAITING.messages && now() - outlet.movedAt >= STALL
}

export class Router {
  private readonly channel: MasterChannel<ToRouter, FromRouter>
  private readonly mailboxes = new Map<number, Mailbox>()
  /** Open requests, under references of the router's own. */
  private readonly requests = new Map<number, { asker: Party; ref: number; receiver?: number; cancel(): void }>()
  private readonly outlets = new Map<number, Outlet<Delivery | Reply>>()
  private readonly peers = new Set<Party>()
  private lastRef = 0

  constructor(
    private readonly cluster: Cluster,
    private readonly toMaster: (message: FromRouter, socket?: Socket) => void,
  ) {
    this.channel = cluster.channel('messaging')
    this.channel.on((message, worker) => this.take(message, worker))
    cluster.beforeFork((fork) =>
      fork.onStart((worker) => this.outlets.set(worker.id, new Outlet((message) => this.write(message, worker)))),
    )
    cluster.on('ready', (worker) => this.sort(worker.slot, (only) => (only ?? worker.id) === worker.id && worker))
    cluster.on('exit', (worker) => {
      this.outlets.delete(worker.id)
      this.sort(worker.slot, (only) => (only === worker.id || worker.slot >= cluster.count) && 'drop')
      for (const peer of this.peers) if (peer !== 'master' && peer.id === worker.id) this.peers.delete(peer)
      for (const [ref, { receiver }] of this.requests) {
        if (receiver === worker.id) this.refuse(ref, `worker ${worker.id} (slot ${worker.slot}) died before it replied`)
      }
    })
  }

  take(message: ToRouter, sender: Party): void {
    if (message.kind === 'reply') this.reply(message)
    else if (message.kind === 'wantPeers') this.introduce(sender)
    else if (message.to === 'all') this.broadcast({ ...message, from: addressOf(sender) }, sender)
    else this.route({ ...message, ...this.track(message, sender), from: addressOf(sender) }, message.to)
  }

  private track({ ref, timeout }: Letter, asker: Party): { ref?: number } {
    if (ref === undefined) return {}
    const own = ++this.lastRef
    this.requests.set(own, { asker, ref, cancel: after(timeout ?? Infinity, () => this.requests.delete(own)) })
    return { ref: own }
  }

  private route(letter: Delivery, to: Address): void {
    if (to === 'master') this.toMaster(letter)
    else if (to >= this.cluster.count) this.drop(letter, `there is no slot ${to}`)
    else this.post(letter, to, this.cluster.owner(to))
  }

  private broadcast(letter: Delivery, sender: Party): void {
    if (sender !== 'master') this.toMaster(letter)
    const workers = this.cluster.workers()
    for (const worker of workers) {
      if (sender === 'master' || worker.id !== sender.id) this.post(letter, worker.slot, worker)
    }
    // A slot between two workers gets it when the next is ready.
    for (let slot = 0; slot < this.cluster.count; slot++) {
      if (slot !== letter.from && !workers.some((worker) => worker.slot === slot)) this.post(letter, slot, undefined)
    }
  }

  private post(letter: Delivery, slot: number, worker: WorkerInfo | undefined): void {
    const mailbox = this.mailboxes.get(slot) ?? { waiting: [], bytes: 0, full: false }
    this.mailboxes.set(slot, mailbox)
    const wasFull = mailbox.full
    mailbox.full =
      mailbox.waiting.length >= MOST_WAITING.messages ||
      mailbox.bytes > MOST_WAITING.bytes ||
      isStalled(worker && this.outlets.get(worker.id))
    if (mailbox.full) return this.drop(letter, `too many messages are waiting for slot ${slot}`, wasFull)
    mailbox.bytes += sizeOf(letter)
    if (worker && worker.state !== 'starting') this.deliver(letter, worker, mailbox)
    else mailbox.waiting.push({ letter, only: worker?.id })
  }

  /** Delivers, drops or keeps each letter that waits for `slot`. */
  private sort(slot: number, fateOf: (only: number | undefined) => WorkerInfo | 'drop' | false): void {
    const mailbox = this.mailboxes.get(slot)
    if (!mailbox) return
    mailbox.waiting = mailbox.waiting.filter(({ letter, only }) => {
      const fate = fateOf(only)
      if (fate === 'drop') {
        mailbox.bytes -= sizeOf(letter)
        this.drop(letter, `slot ${slot} was scaled away`, true)
      } else if (fate) this.deliver(letter, fate, mailbox)
      return !fate
    })
  }

  private deliver(letter: Delivery, worker: WorkerInfo, mailbox: Mailbox): void {
    const request = letter.ref === undefined ? undefined : this.requests.get(letter.ref)
    if (request) request.receiver = worker.id
    const outlet = this.outlets.get(worker.id) as Outlet<Delivery | Reply>
    outlet.add(letter)
    if (outlet.length > MOST_WAITING.messages) this.trimLater(outlet, worker.slot, mailbox)
  }

  /** A worker that keeps reading may be sent a larger burst than may wait for one that does not. */
  private trimLater(outlet: Outlet<Delivery | Reply>, slot: number, mailbox: Mailbox): void {
    if (mailbox.trimming) return
    mailbox.trimming = true
    after(STALL, () => {
      mailbox.trimming = false
      if (isStalled(outlet)) this.trim(outlet, slot, mailbox)
      else if (outlet.length > MOST_WAITING.messages) this.trimLater(outlet, slot, mailbox)
    })
  }

  private trim(outlet: Outlet<Delivery | Reply>, slot: number, mailbox: Mailbox): void {
    for (const letter of outlet.trim(MOST_WAITING.messages, ({ kind }) => kind === 'letter') as Delivery[]) {
      mailbox.bytes -= sizeOf(letter)
      this.drop(letter, `too many messages are waiting for slot ${slot}`, mailbox.full)
      mailbox.full = true
    }
  }

  private async write(message: Delivery | Reply, worker: WorkerInfo): Promise<void> {
    // A request whose time ran out while it waited is not run.
    const isLate = message.kind === 'letter' && message.ref !== undefined && !this.requests.has(message.ref)
    if (!isLate) await this.channel.send(worker, message)
    if (message.kind === 'letter') (this.mailboxes.get(worker.slot) as Mailbox).bytes -= sizeOf(message)
  }

  private drop(letter: Delivery, reason: string, quietly = false): void {
    if (letter.ref !== undefined) this.refuse(letter.ref, reason)
    else if (!quietly) this.cluster.log.warn(`a message on '${letter.topic}' was dropped: ${reason}`)
  }

  private refuse(ref: number, reason: string): void {
    this.reply({
      kind: 'reply',
      ref,
      failed: true,
      value: serialize(new Error(`thronged: ${reason}`)).toString('base64'),
    })
  }

  private reply(reply: Reply): void {
    const request = this.requests.get(reply.ref)
    if (!request) return
    request.cancel()
    this.requests.delete(reply.ref)
    const answer = { ...reply, ref: request.ref }
    if (request.asker === 'master') this.toMaster(answer)
    else this.outlets.get(request.asker.id)?.add(answer)
  }

  /** Joins a process that wants streams to every other that does. The master keeps no end but its own. */
  private introduce(newcomer: Party): void {
    const hand = (socket: Socket, party: Party, other: Party): void => {
      const message: FromRouter = { kind: 'peer', peer: addressOf(other) }
      if (party === 'master') this.toMaster(message, socket)
      else void giveToWorker(this.cluster, party, socket, (handle) => this.channel.send(party, message, handle))
    }
    for (const peer of this.peers) {
      socketPair().then(
        ([one, other]) => {
          hand(one, newcomer, peer)
          hand(other, peer, newcomer)
        },
        (error) => this.cluster.log.error(`messaging could not join two processes: ${textOf(error)}`),
      )
    }
    this.peers.add(newcomer)
  }
}

function addressOf(party: Party): Address {
  return party === 'master' ? party : party.slot
}
