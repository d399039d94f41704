// On Linux, Node opens a file in /proc to tell a process's memory. So it throws when the process has run out of file
// descriptors, and a plugin that only wanted to measure would crash the app.
import { attempt } from './attempt'

/** In bytes, or undefined if it cannot be read now. */
export function residentMemory(): number | undefined {
  return attempt(() => process.memoryUsage.rss())
}

export function memoryUsage(): NodeJS.MemoryUsage | undefined {
  return attempt(() => process.memoryUsage())
}
