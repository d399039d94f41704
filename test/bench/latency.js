// Latency at a fixed rate of requests, in steady service and during a reload.
const { Agent } = require('node:http')
const { setTimeout: sleep } = require('node:timers/promises')
const { request } = require('../support/client')
const { quantile } = require('./rounds')

const RATE = 200
const WINDOW = 5000
const LONGEST = 60_000

/**
 * Sends for `WINDOW`, and for as long as `event` takes. A request is timed from when it was due, so a stall delays no
 * later one. Resolves to the 99th percentile of those that were answered.
 */
async function percentile(port, agent, event) {
  let isOver = false
  const both = Promise.all([event, sleep(WINDOW)]).finally(() => {
    isOver = true
  })
  const began = performance.now()
  const times = []
  for (let due = began; !isOver && due < began + LONGEST; due += 1000 / RATE) {
    if (due > performance.now()) await sleep(due - performance.now())
    times.push(request({ port, agent, timeout: 30_000 }).then(() => performance.now() - due))
    times.at(-1).catch(() => {})
  }
  await both
  const answered = (await Promise.allSettled(times)).filter(({ status }) => status === 'fulfilled')
  return quantile(
    answered.map(({ value }) => value),
    0.99,
  )
}

async function latencies(app, canReload) {
  const agent = new Agent({ keepAlive: true, scheduling: 'fifo' })
  const measure = (event) => percentile(app.port, agent, event)
  // To warm up.
  await measure()
  const steady = await measure()
  const reloading = canReload ? await measure(app.reload().then(() => app.listened(4))) : undefined
  agent.destroy()
  return { steady, reloading }
}

module.exports = { RATE, latencies }
