// Runs in a second thread of a worker, which stays responsive while the first hangs.
// It is started from its text, so it can import only Node's own modules.
import { type Debugger, Session } from 'node:inspector'
import { Socket } from 'node:net'
import { fileURLToPath } from 'node:url'
import { workerData } from 'node:worker_threads'
import type { StackAnswer, ThreadData } from './protocol'

const MOST_FRAMES = 15

const { fd, beats, checkInterval } = workerData as ThreadData
const master = new Socket({ fd })
master.on('data', readStack).on('error', () => {})
master.on('close', () => {
  let seen = Atomics.load(beats, 0)
  setInterval(() => {
    if (seen === Atomics.load(beats, 0)) process.kill(process.pid, 'SIGKILL')
    seen = Atomics.load(beats, 0)
  }, checkInterval)
})

/** Pauses the main thread just long enough to read its stack. This session is in-process: no port is opened. */
function readStack(): void {
  const session = new Session()
  const scripts = new Map<string, string>()
  let enabled = false
  let paused = false
  const answer = (result: StackAnswer): void => {
    setImmediate(() => {
      session.disconnect()
      master.write(`${JSON.stringify(result)}\n`)
    })
  }
  const describe = ({ functionName, location }: Debugger.CallFrame): string => {
    const url = scripts.get(location.scriptId) ?? ''
    const file = url.startsWith('file:') ? fileURLToPath(url) : url
    return `at ${functionName || '<anonymous>'} (${file}:${location.lineNumber + 1}:${(location.columnNumber ?? 0) + 1})`
  }
  session.connectToMainThread()
  session.on('Debugger.scriptParsed', ({ params }) => scripts.set(params.scriptId, params.url))
  session.once('Debugger.paused', ({ params }) => {
    paused = true
    // A pause that was there before this session is someone's breakpoint.
    if (!enabled) return answer({ debugging: true })
    const frames = params.callFrames.slice(0, MOST_FRAMES).map(describe)
    // The answer waits until this pause is over, or the master's next question could take it for a breakpoint.
    session.once('Debugger.resumed', () => answer({ frames })).post('Debugger.resume')
  })
  session.post('Debugger.enable', () => {
    enabled = true
    if (!paused) session.post('Debugger.pause')
  })
}
