// Runs an app that dies if it keeps what it is flooded with.
const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const { readFileSync } = require('node:fs')
const { launch } = require('../support/launch')
const { needs } = require('../support/needs')

const MB = 2 ** 20
/** What each process may map beyond what it had once it listened. Unlike the heap's bound, this covers Buffers. */
const HEADROOM = 256 * MB
const skip = needs('prlimit', 'proc')

function figure(pid, name) {
  return new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1] * 1024
}

/** Resolves when `count` workers listen, and every process is capped. `descriptors` is each one's most. */
async function launchCapped(t, main, { count = 1, env, descriptors, ...options } = {}) {
  const NODE_OPTIONS = '--max-old-space-size=100 --max-semi-space-size=8'
  const prefix = descriptors ? ['prlimit', `--nofile=${descriptors}`] : []
  const app = launch(t, main, { ...options, prefix, env: { NODE_OPTIONS, ...env } })
  const workers = (await app.listening(count)).sort((a, b) => a.slot - b.slot)
  const pids = new Set([app.pid, ...workers.map(({ pid }) => pid)])
  for (const pid of pids) execFileSync('prlimit', [`--pid=${pid}`, `--data=${figure(pid, 'VmData') + HEADROOM}`])
  const resident = () => [...pids].map((pid) => Math.round(figure(pid, 'VmRSS') / MB)).join('/')
  return Object.assign(app, {
    workers,
    /** Takes ten steps, each as large as the limit at least, and reports the memory. No process may die of them. */
    async tenTimes(step) {
      const readings = []
      for (let turn = 0; turn < 10; turn++) {
        await step(turn)
        assert.doesNotMatch(app.stderr, /out of memory|allocation failed|bad_alloc|exited with code/i)
        readings.push(resident())
      }
      t.diagnostic(`resident MB, master/workers, after each step: ${readings.join(' ')}`)
    },
    kill(worker, signal = 'SIGKILL') {
      pids.delete(worker.pid)
      process.kill(worker.pid, signal)
    },
  })
}

module.exports = { MB, launchCapped, skip }
