// The master's event loop, on a clock that jumps from one event to the next.
// Each turn has Node's phases: due timers, then I/O, then immediates.
const { setImmediate: realImmediate } = require('node:timers')

/** Lets the ticks and promises that a callback has started run to their end. */
const drainMicrotasks = () => new Promise((resolve) => realImmediate(resolve))

const byTime = (one, other) => one.at - other.at || one.order - other.order

class Loop {
  now = 0
  /** `timers`, `io` or `immediates`. */
  phase = 'io'
  /** Like `now`, but it stands still while the master is stalled. */
  awake = 0
  isOver = false
  #stalledUntil = 0
  #order = 0
  /** What happens outside the master, which goes on while the master is stalled. */
  #outside = []
  /** What the master can read in its next poll: messages, exits and signals. */
  #queue = []
  #timers = new Set()
  #immediates = new Set()

  /** The replacements for Node's globals. */
  globals = {
    setTimeout: (action, time, ...rest) => this.#addTimer(() => action(...rest), time, false),
    setInterval: (action, time, ...rest) => this.#addTimer(() => action(...rest), time, true),
    clearTimeout: (timer) => this.#timers.delete(timer),
    clearInterval: (timer) => this.#timers.delete(timer),
    setImmediate: (action, ...rest) => {
      const immediate = { action: () => action(...rest), unref: () => immediate }
      this.#immediates.add(immediate)
      return immediate
    },
    clearImmediate: (immediate) => this.#immediates.delete(immediate),
  }

  /** Whether a timer or an immediate would keep a real process alive. */
  get hasWork() {
    return this.#immediates.size > 0 || [...this.#timers].some((timer) => timer.keepsAlive)
  }

  /** Runs `action` outside the master, after `time`. */
  outside(time, action) {
    this.#outside.push({ at: this.now + time, order: this.#order++, action })
    this.#outside.sort(byTime)
  }

  /** Puts something into the master's queue. A poll reads what is `last` after the rest, as libuv does with signals. */
  enqueue(action, { last = false } = {}) {
    this.#queue.push({ action, last })
  }

  stall(time) {
    this.#stalledUntil = Math.max(this.#stalledUntil, this.now + time)
  }

  /** Runs until the time `end`, or until `afterTurn` returns true. */
  async run(end, afterTurn) {
    await drainMicrotasks()
    while (!this.isOver && this.#advance(end)) {
      while (this.#outside[0]?.at <= this.now) this.#outside.shift().action()
      if (this.now < this.#stalledUntil) continue
      await this.#turn()
      if (await afterTurn()) return
    }
  }

  /** Moves the clock to the next event. Returns false if there is none before `end`. */
  #advance(end) {
    let forMaster = this.#queue.length > 0 || this.#immediates.size > 0 ? this.now : Infinity
    for (const { at } of this.#timers) forMaster = Math.min(forMaster, at)
    const next = Math.min(this.#outside[0]?.at ?? Infinity, Math.max(forMaster, this.#stalledUntil, this.now))
    const until = Math.min(next, end)
    this.awake += Math.max(until - Math.max(this.now, this.#stalledUntil), 0)
    this.now = until
    return next <= end
  }

  async #turn() {
    this.phase = 'timers'
    for (const timer of [...this.#timers].filter(({ at }) => at <= this.now).sort(byTime)) {
      if (!this.#timers.has(timer)) continue
      if (timer.interval) timer.at = this.now + timer.interval
      else this.#timers.delete(timer)
      await this.#call(timer.action)
    }
    this.phase = 'io'
    for (const { action } of this.#queue.splice(0).sort((one, other) => one.last - other.last)) await this.#call(action)
    this.phase = 'immediates'
    for (const immediate of [...this.#immediates])
      if (this.#immediates.delete(immediate)) await this.#call(immediate.action)
  }

  async #call(action) {
    if (this.isOver) return
    action()
    await drainMicrotasks()
  }

  #addTimer(action, time, repeats) {
    const wait = time >= 1 && time < 2 ** 31 ? Math.trunc(time) : 1
    const timer = { action, at: this.now + wait, order: this.#order++, interval: repeats && wait, keepsAlive: true }
    timer.unref = () => Object.assign(timer, { keepsAlive: false })
    this.#timers.add(timer)
    return timer
  }
}

module.exports = { Loop, drainMicrotasks }
