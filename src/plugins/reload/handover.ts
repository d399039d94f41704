// A retired worker accepts connections until it has read its order to stop, so a reload's outcome waits for that.
import type { Cluster, Self } from '../../contract'
import { afterPoll } from '../../kit/clock'
import { Questions } from '../../kit/questions'

const CHANNEL = 'reload.handover'
/** A worker that is silent for this long is taken to be blocked, and accepts nothing meanwhile. */
const ANSWER_TIMEOUT = 2000

/**
 * Runs in the master. The function that it returns resolves when each worker has read all that it was sent so far. The
 * new ones are asked too, since a plugin such as sticky has them pass clients on to whoever they think holds a slot.
 */
export function trackHandover(cluster: Cluster, tell: (text: string) => void): () => Promise<void> {
  const channel = cluster.channel<number, number>(CHANNEL)
  /** The workers that are ready or have been. A cluster that stops has nothing to hand over. */
  const served = new Set<number>()
  const questions = new Questions<true>()

  function forget(id: number): void {
    served.delete(id)
    questions.answerAll(true, id)
  }

  async function ask(id: number): Promise<void> {
    const send = (ref: number): unknown => channel.send({ id }, ref).then((written) => written || forget(id))
    const answered = await questions.ask(send, { timeout: ANSWER_TIMEOUT, of: id })
    if (!answered) tell(`worker ${id} has not answered for ${ANSWER_TIMEOUT} ms, and is not waited for`)
  }

  cluster.on('ready', ({ id }) => served.add(id))
  cluster.on('exit', ({ id }) => forget(id))
  cluster.on('stopping', () => served.forEach(forget))
  channel.on((ref) => questions.answer(ref, true))

  return async () => {
    // Plugins hear of a retirement in a later tick, and what they send must come first.
    await afterPoll(0)
    await Promise.all([...served].map(ask))
  }
}

/** Runs in a worker. Messages are read in order, and a retired worker stops accepting in the turn in which it is told. */
export function confirmHandover(self: Self): void {
  const channel = self.channel<number, number>(CHANNEL)
  channel.on((ref) => void channel.send(ref))
}
