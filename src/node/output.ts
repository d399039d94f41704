// Keeps a pipe or socket on stdout or stderr that nobody reads from holding this process up.
// Undocumented: those streams' `_handle`, with its `setBlocking`, `bytesWritten`, `writeQueueSize` and `close`.
import { every, LONGEST_TIMER } from '../kit/clock'
import { type LogOutput, outliveLogReader } from '../kit/log'

/** How many log entries wait for a reader. Later ones are dropped, and counted. */
const BACKLOG = 1000
/** A process that is done gives its queued output up when none of it has been taken for this long. */
const STALL = 1000
const STALL_CHECK_INTERVAL = 50

interface Handle {
  setBlocking?(isBlocking: boolean): void
  bytesWritten: number
  writeQueueSize: number
  close(): void
}

/** The log's way to stderr, through `print`. */
export function logOutput(print: (text: string) => void): LogOutput {
  const backlog: string[] = []
  let dropped = 0
  let isWaiting = false
  // One entry at a time, since Node would write a queue of its own in one call, on a descriptor that may block by then.
  function flush(): void {
    while (backlog.length > 0 && !process.stderr.writableLength) {
      unblock(process.stderr)
      print(backlog.shift() as string)
      if (backlog.length > 0 || dropped === 0) continue
      backlog.push(`thronged: dropped ${dropped} log line${dropped === 1 ? '' : 's'} while nobody read stderr`)
      dropped = 0
    }
    isWaiting = backlog.length > 0
    if (isWaiting) process.stderr.write('', flush)
  }
  return {
    unblock: () => unblock(process.stdout, process.stderr),
    write(text) {
      if (backlog.length < BACKLOG) backlog.push(text)
      else dropped++
      if (!isWaiting) flush()
    },
  }
}

/** Processes share the mode of a pipe, and each child that starts or exits may make it blocking again. */
function unblock(...streams: NodeJS.WriteStream[]): void {
  // On Windows, Node makes pipes blocking on purpose.
  if (process.platform !== 'win32') for (const handle of pipesOf(streams)) handle.setBlocking?.(false)
}

/**
 * From now on, closes stdout or stderr once its reader has stalled, since a queued write keeps the process alive. Near
 * the end of grace it waits less, and with no end to grace it waits for ever.
 */
export function dropStalledOutput(graceLeft: () => number): void {
  outliveLogReader()
  for (const handle of pipesOf([process.stdout, process.stderr])) {
    let taken = 0
    let stalledFor = 0
    const stop = every(STALL_CHECK_INTERVAL, () => {
      const before = taken
      taken = handle.bytesWritten - handle.writeQueueSize
      stalledFor = handle.writeQueueSize > 0 && taken === before ? stalledFor + STALL_CHECK_INTERVAL : 0
      if (stalledFor === 0 || stalledFor < Math.min(STALL, graceLeft()) || graceLeft() > LONGEST_TIMER) return
      stop()
      handle.close()
    })
  }
}

function pipesOf(streams: NodeJS.WriteStream[]): Handle[] {
  return streams.flatMap((stream) => (!stream.isTTY && Reflect.get(stream, '_handle')) || [])
}
