// Runs in the master: when a stopping worker is killed.
import { after, now } from '../../kit/clock'
import { killTime, MASTER_TIMES } from '../times'

/** What a worker has last reported in its stop. */
export interface Work {
  /** Its open requests in words, or '' for none. */
  requests: string
  /** Whether the app's signal handler or an `onStop` hook has yet to finish. */
  isCleaningUp: boolean
}

export class Deadline {
  readonly work: Work = { requests: '', isCleaningUp: false }
  /** The earliest end of grace that any stop has set, and that stop's grace. */
  private earliest = { end: Infinity, grace: Infinity }
  /** Set only where grace waits for the requests: since when none has been open. */
  private idleSince: number | undefined
  private cancelTimer = (): void => {}
  private isOver = false

  constructor(private readonly onEnd: (grace: number) => void) {}

  get waitsForRequests(): boolean {
    return this.idleSince !== undefined
  }

  /** The time until grace ends. */
  get graceLeft(): number {
    const { end, grace } = this.earliest
    return Math.min(end, this.work.requests ? Infinity : (this.idleSince ?? Infinity) + grace) - now()
  }

  /** The time until SIGKILL. Where grace waits for the requests, it is the longest that they can make it. */
  get mostTimeLeft(): number {
    return this.waitsForRequests && !this.isOver ? Math.max(this.earliest.end - now(), 0) : this.timeLeft
  }

  private get timeLeft(): number {
    const { grace } = this.earliest
    const isBusy = this.work.requests !== '' || this.work.isCleaningUp
    const timeToExit = isBusy || grace === Infinity ? 0 : killTime(grace) - grace
    return this.isOver ? 0 : Math.max(this.graceLeft + timeToExit, 0)
  }

  /** A later call can only bring the end nearer. With `afterRequests`, grace begins when no request is open. */
  begin(grace: number, { afterRequests = false } = {}): void {
    const left = (afterRequests ? MASTER_TIMES.ownDisconnect : 0) + grace
    const { graceLeft } = this
    this.earliest = { end: now() + Math.min(left, graceLeft), grace: left < graceLeft ? grace : this.earliest.grace }
    this.idleSince = afterRequests ? now() : undefined
    this.schedule()
  }

  update(news: Partial<Work>): void {
    if (this.waitsForRequests && this.work.requests) this.idleSince = now()
    Object.assign(this.work, news)
    this.schedule()
  }

  /** The worker has exited, or has been killed. */
  cancel(): void {
    this.isOver = true
    this.cancelTimer()
  }

  private schedule(): void {
    this.cancelTimer()
    if (!this.isOver) this.cancelTimer = after(this.timeLeft, () => this.onEnd(this.earliest.grace))
  }
}
