import { readText } from './files'

/** For the master's forks, and for the clients of health, metrics and control. */
const RESERVED = 640

/** How many of the app's connections the master may hold, and still fork. Only Linux tells a process its limit. */
export function spareDescriptors(): number {
  const limit = Number(/^Max open files +(\d+)/m.exec(readText('/proc/self/limits'))?.[1] ?? Infinity)
  return Math.max(limit - RESERVED, Math.floor(limit / 4))
}
