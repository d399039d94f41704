import { createServer } from 'node:http'
import { getSelf, type Self } from 'thronged'

// Both the entry file and the worker file load this one.
const counter = globalThis as { loads?: number }
counter.loads = (counter.loads ?? 0) + 1

export function start(isMain: boolean | undefined): void {
  const self: Self | undefined = getSelf()
  self?.onStop(() => console.log('hook'))
  createServer((request, response) => {
    const facts = { release: import.meta.dirname, word: process.env.WORD, loads: counter.loads, isMain }
    const answer = () => response.end(JSON.stringify({ facts, pid: process.pid, master: process.ppid }))
    if (request.url !== '/held') return answer()
    console.log('held')
    self?.signal.addEventListener('abort', () => setTimeout(() => console.log('answered', answer().statusCode), 50))
  }).listen(Number(process.env.PORT), '127.0.0.1', () => console.log('listens'))
}
