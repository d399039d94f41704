// Runs in a second thread of a worker, which stays responsive while the first hangs.
// It is started from its text, so it can import only Node's own modules.
import { readFileSync } from 'node:fs'
import { type Debugger, Session } from 'node:inspector'
import { SourceMap } from 'node:module'
import { Socket } from 'node:net'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { workerData } from 'node:worker_threads'
import type { StackAnswer, ThreadData } from './protocol'

const MOST_FRAMES = 15

/** Counted from 0. */
type Position = { url: string; line: number; column: number }

const { fd, beats, checkInterval, sourceMaps } = workerData as ThreadData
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
  const scripts = new Map<string, Debugger.ScriptParsedEventDataType>()
  let enabled = false
  let paused = false
  const answer = (result: StackAnswer): void => {
    setImmediate(() => {
      session.disconnect()
      master.write(`${JSON.stringify(result)}\n`)
    })
  }
  const describe = ({ functionName, location }: Debugger.CallFrame): string => {
    const { url: scriptUrl = '', sourceMapURL = '' } = scripts.get(location.scriptId) ?? {}
    const inScript = { url: scriptUrl, line: location.lineNumber, column: location.columnNumber ?? 0 }
    const { url, line, column } = inSource(inScript, sourceMapURL) ?? inScript
    const file = url.startsWith('file:') ? fileURLToPath(url) : url
    return `at ${functionName || '<anonymous>'} (${file}:${line + 1}:${column + 1})`
  }
  session.connectToMainThread()
  session.on('Debugger.scriptParsed', ({ params }) => scripts.set(params.scriptId, params))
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

/** An inline map always counts, since a loader has made it for code that is in no file. */
function inSource({ url, line, column }: Position, mapUrl: string): Position | undefined {
  const inline = /^data:.*?;base64,(.*)/.exec(mapUrl)?.[1]
  if (!inline && !(mapUrl && sourceMaps)) return undefined
  try {
    const script = url.startsWith('file:') ? url : pathToFileURL(url)
    const base = new URL(inline ? '' : mapUrl, script)
    const payload = JSON.parse(String(inline ? Buffer.from(inline, 'base64') : readFileSync(base)))
    const entry = new SourceMap(payload).findEntry(line, column)
    if (!('originalSource' in entry)) return undefined
    const source = new URL((payload.sourceRoot ?? '') + entry.originalSource, base)
    return { url: source.href, line: entry.originalLine, column: entry.originalColumn }
  } catch {
    return undefined
  }
}
