// Runs in a worker: tells the master when the app has asked for all the sockets that it is going to.
import { toMaster } from '../../protocol'
import type { Servers } from './servers'

/** A worker function that has run this long is taken to be the worker's main loop. */
const BOOT_TIME = 1000

export async function followBoot(servers: Servers, main: () => unknown): Promise<unknown> {
  const booted = (running: boolean): void =>
    servers.whenAnswered(() => void toMaster.send(process, { type: 'booted', running }))
  const timer = setTimeout(booted, BOOT_TIME, true).unref()
  try {
    const result = await main()
    booted(false)
    return result
  } finally {
    clearTimeout(timer)
  }
}
