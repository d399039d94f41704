// Runs in the master: carries messages and replies between processes, the master among them.
import type { Socket } from 'node:net'
import { serialize } from 'node:v8'
import type { Cluster, MasterChannel, WorkerInfo } from '../../contract'
import { after, now } from '../../kit/clock'
import { textOf } from '../../kit/log'
import { socketPair } from '../../kit/socket-pair'
import { giveToWorker } from '../../node/connection-handles'
import {
  type Address,
  type BusMessage,
  type FromBroker,
  MOST_WAITING,
  type Reply,
  sizeOf,
  type ToBroker,
} from './protocol'
import { SendQueue } from './send-queue'

/** A process on the bus. */
type Member = WorkerInfo | 'master'
type Delivery = BusMessage & { from: Address }

/** What is on its way to one slot. */
interface Mailbox {
  /** `only` names the worker that a message is for, where that is not simply whoever is ready first. */
  waiting: { message: Delivery; only?: number | undefined }[]
  /** Of the messages that wait here or in a pipe. */
  bytes: number
  full: boolean
  trimming?: boolean
}

/** A worker that has taken no message for this long has stopped reading. */
const STALL_TIME = 1000

function isStalled(queue: { length: number; movedAt: number } | undefined): boolean {
  return queue !== undefined && queue.length >= MOST_WAITING.messages && now() - queue.movedAt >= STALL_TIME
}

export class Broker {
  private readonly channel: MasterChannel<ToBroker, FromBroker>
  private readonly mailboxes = new Map<number, Mailbox>()
  /**
   * Where each open request came from, under a number of the broker's own. The broker awaits no reply: it passes each on as
   * it arrives, so that a later message cannot overtake it.
   */
  private readonly requests = new Map<number, { asker: Member; ref: number; receiver?: number; cancel(): void }>()
  private readonly queues = new Map<number, SendQueue<Delivery | Reply>>()
  private readonly peers = new Set<Member>()
  private lastRef = 0

  constructor(
    private readonly cluster: Cluster,
    private readonly toMaster: (message: FromBroker, socket?: Socket) => void,
  ) {
    this.channel = cluster.channel('messaging')
    this.channel.on((message, worker) => this.take(message, worker))
    cluster.beforeFork((fork) =>
      fork.onStart((worker) => this.queues.set(worker.id, new SendQueue((message) => this.write(message, worker)))),
    )
    cluster.on('ready', (worker) =>
      this.reviewWaiting(worker.slot, (only) => (only ?? worker.id) === worker.id && worker),
    )
    cluster.on('exit', (worker) => {
      this.queues.delete(worker.id)
      this.reviewWaiting(worker.slot, (only) => (only === worker.id || worker.slot >= cluster.count) && 'drop')
      for (const peer of this.peers) if (peer !== 'master' && peer.id === worker.id) this.peers.delete(peer)
      for (const [ref, { receiver }] of this.requests) {
        if (receiver === worker.id) this.refuse(ref, `worker ${worker.id} (slot ${worker.slot}) died before it replied`)
      }
    })
  }

  take(message: ToBroker, sender: Member): void {
    if (message.kind === 'reply') this.reply(message)
    else if (message.kind === 'wantPeers') this.connectPeers(sender)
    else if (message.to === 'all') this.broadcast({ ...message, from: addressOf(sender) }, sender)
    else this.route({ ...message, ...this.track(message, sender), from: addressOf(sender) }, message.to)
  }

  private track({ ref, timeout }: BusMessage, asker: Member): { ref?: number } {
    if (ref === undefined) return {}
    const own = ++this.lastRef
    this.requests.set(own, { asker, ref, cancel: after(timeout ?? Infinity, () => this.requests.delete(own)) })
    return { ref: own }
  }

  private route(message: Delivery, to: Address): void {
    if (to === 'master') this.toMaster(message)
    else if (to >= this.cluster.count) this.drop(message, `there is no slot ${to}`)
    else this.post(message, to, this.cluster.owner(to))
  }

  private broadcast(message: Delivery, sender: Member): void {
    if (sender !== 'master') this.toMaster(message)
    const workers = this.cluster.workers()
    for (const worker of workers) {
      if (sender === 'master' || worker.id !== sender.id) this.post(message, worker.slot, worker)
    }
    // A slot between two workers gets it when the next is ready.
    for (let slot = 0; slot < this.cluster.count; slot++) {
      if (slot !== message.from && !workers.some((worker) => worker.slot === slot)) this.post(message, slot, undefined)
    }
  }

  private post(message: Delivery, slot: number, worker: WorkerInfo | undefined): void {
    const mailbox = this.mailboxes.get(slot) ?? { waiting: [], bytes: 0, full: false }
    this.mailboxes.set(slot, mailbox)
    const wasFull = mailbox.full
    mailbox.full =
      mailbox.waiting.length >= MOST_WAITING.messages ||
      mailbox.bytes > MOST_WAITING.bytes ||
      isStalled(worker && this.queues.get(worker.id))
    if (mailbox.full) return this.drop(message, `too many messages are waiting for slot ${slot}`, wasFull)
    mailbox.bytes += sizeOf(message)
    if (worker && worker.state !== 'starting') this.deliver(message, worker, mailbox)
    else mailbox.waiting.push({ message, only: worker?.id })
  }

  /** Delivers, drops or keeps each message that waits for `slot`. */
  private reviewWaiting(slot: number, fateOf: (only: number | undefined) => WorkerInfo | 'drop' | false): void {
    const mailbox = this.mailboxes.get(slot)
    if (!mailbox) return
    mailbox.waiting = mailbox.waiting.filter(({ message, only }) => {
      const fate = fateOf(only)
      if (fate === 'drop') {
        mailbox.bytes -= sizeOf(message)
        this.drop(message, `slot ${slot} was scaled away`, true)
      } else if (fate) this.deliver(message, fate, mailbox)
      return !fate
    })
  }

  private deliver(message: Delivery, worker: WorkerInfo, mailbox: Mailbox): void {
    const request = message.ref === undefined ? undefined : this.requests.get(message.ref)
    if (request) request.receiver = worker.id
    const queue = this.queues.get(worker.id) as SendQueue<Delivery | Reply>
    queue.add(message)
    if (queue.length > MOST_WAITING.messages) this.trimLater(queue, worker.slot, mailbox)
  }

  /** The limit on waiting messages holds only for a worker that has stopped reading, so it is applied after a while. */
  private trimLater(queue: SendQueue<Delivery | Reply>, slot: number, mailbox: Mailbox): void {
    if (mailbox.trimming) return
    mailbox.trimming = true
    after(STALL_TIME, () => {
      mailbox.trimming = false
      if (isStalled(queue)) this.trim(queue, slot, mailbox)
      else if (queue.length > MOST_WAITING.messages) this.trimLater(queue, slot, mailbox)
    })
  }

  private trim(queue: SendQueue<Delivery | Reply>, slot: number, mailbox: Mailbox): void {
    for (const message of queue.trim(MOST_WAITING.messages, ({ kind }) => kind === 'letter') as Delivery[]) {
      mailbox.bytes -= sizeOf(message)
      this.drop(message, `too many messages are waiting for slot ${slot}`, mailbox.full)
      mailbox.full = true
    }
  }

  private async write(message: Delivery | Reply, worker: WorkerInfo): Promise<void> {
    // A request whose time ran out while it waited is not run.
    const isLate = message.kind === 'letter' && message.ref !== undefined && !this.requests.has(message.ref)
    if (!isLate) await this.channel.send(worker, message)
    if (message.kind === 'letter') (this.mailboxes.get(worker.slot) as Mailbox).bytes -= sizeOf(message)
  }

  private drop(message: Delivery, reason: string, quietly = false): void {
    if (message.ref !== undefined) this.refuse(message.ref, reason)
    else if (!quietly) this.cluster.log.warn(`a message on '${message.topic}' was dropped: ${reason}`)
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
    else this.queues.get(request.asker.id)?.add(answer)
  }

  /** Joins a process that wants streams to every other that does. The master keeps no end but its own. */
  private connectPeers(newcomer: Member): void {
    const hand = (socket: Socket, member: Member, other: Member): void => {
      const message: FromBroker = { kind: 'peer', peer: addressOf(other) }
      if (member === 'master') this.toMaster(message, socket)
      else void giveToWorker(this.cluster, member, socket, (handle) => this.channel.send(member, message, handle))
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

function addressOf(member: Member): Address {
  return member === 'master' ? member : member.slot
}
