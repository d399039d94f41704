import { LONGEST_TIMER } from '../../time'

/** Repeats `action` without keeping the process alive, and returns what ends it. */
export function every(interval: number, action: () => void): () => void {
  const timer = setInterval(action, Math.min(interval, LONGEST_TIMER)).unref()
  return () => clearInterval(timer)
}
