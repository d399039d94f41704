// Time, and timers that take any duration.

/** Node fires a longer timer at once. */
export const LONGEST_TIMER = 2 ** 31 - 1

/** Milliseconds on a clock that never jumps. */
export function now(): number {
  return process.uptime() * 1000
}

/**
 * Calls `action` after any time, `Infinity` included, and returns what cancels it. Node runs timers before it reads I/O,
 * so after a stall a timeout would come before the message or exit that cancels it. The action therefore waits for one
 * more poll, and can be cancelled until then.
 */
export function after(time: number, action: () => void, { keepsAlive = false } = {}): () => void {
  let timer: NodeJS.Timeout
  let immediate: NodeJS.Immediate | undefined
  const onTime = (): void => {
    immediate = setImmediate(action)
  }
  const arm = (left: number): void => {
    timer = left > LONGEST_TIMER ? setTimeout(arm, LONGEST_TIMER, left - LONGEST_TIMER) : setTimeout(onTime, left)
    if (!keepsAlive) timer.unref()
  }
  arm(Math.max(1, Math.ceil(time)))
  return () => {
    clearTimeout(timer)
    clearImmediate(immediate)
  }
}

/** Waits for `work`, but no longer than `time`. Resolves to whether it finished. */
export function within(time: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const cancel = after(time, () => resolve(false), { keepsAlive: true })
    work.then(() => resolve(true), reject).finally(cancel)
  })
}

/**
 * Waits for `time`, and then until the event loop has polled the sockets once. Resolves to the time just before that
 * poll: the app may have run for long since, and what came meanwhile is unread.
 */
export function afterPoll(time: number): Promise<number> {
  return new Promise((resolve) => setTimeout(() => setImmediate(resolve, now()), time))
}

/** Repeats `action` without keeping the process alive, and returns what ends it. */
export function every(interval: number, action: () => void): () => void {
  const timer = setInterval(action, Math.min(interval, LONGEST_TIMER)).unref()
  return () => clearInterval(timer)
}
