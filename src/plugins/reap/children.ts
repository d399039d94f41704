// Runs in a worker: follows the children that it starts, for those that do not inherit its environment.
import type { ChildProcess } from 'node:child_process'
import { subscribe } from 'node:diagnostics_channel'
import { type Process, processOf } from './processes'

/** A child that is to end with the worker, or the pid of one that no longer is. */
export type ChildReport = Process | number

export function trackChildren(send: (report: ChildReport) => void): void {
  const session = processOf(process.pid)?.session
  subscribe('child_process', (message) => {
    const child = (message as { process: ChildProcess }).process
    let released = false
    let onRelease = (): void => {}
    const { unref } = child
    child.unref = () => {
      released = true
      onRelease()
      unref.call(child)
    }
    // Node publishes the child before it has a pid.
    process.nextTick(() => {
      const started = child.pid === undefined ? undefined : processOf(child.pid)
      if (!started) return
      const isDetached = started.session !== session
      // Puppeteer and Playwright detach their browser too, but keep its pipes and wait for it. A daemon is spared.
      if (isDetached && (released || !child.stdio.some(Boolean))) return
      send(started)
      child.once('exit', () => send(started.pid))
      if (isDetached) onRelease = () => send(started.pid)
    })
  })
}
