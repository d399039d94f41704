// Latency beside requests that block their worker. Each request has a connection of its own. Times are in milliseconds.
const { createHash } = require('node:crypto')
const { setTimeout: sleep } = require('node:timers/promises')
const { request } = require('../support/client')
const { quantile, seconds } = require('./rounds')

const BURST = { requests: 4, blocksFor: 100, repeats: 11 }
const MIXED = { seconds: 5, requestsASecond: 100, blocksFor: 50, oneIn: 10 }

async function timed(app, path) {
  const began = performance.now()
  await request({ port: app.port, path })
  return performance.now() - began
}

async function warmUp(app) {
  for (let round = 0; round < 50; round++) await Promise.all(app.pids.map(() => timed(app, '/')))
  await sleep(200)
}

/** How long the last request of a burst takes: the mean over the bursts, in which each bad one counts. */
async function lastOfBurst(app) {
  await warmUp(app)
  let sum = 0
  for (let burst = 0; burst < BURST.repeats; burst++) {
    const requests = Array.from({ length: BURST.requests }, () => timed(app, `/block/${BURST.blocksFor}`))
    sum += Math.max(...(await Promise.all(requests)))
    await sleep(30)
  }
  return sum / BURST.repeats
}

/** Looks like a random number between 0 and 1, and is the same for every launcher. */
const chance = (name) => createHash('sha256').update(name).digest().readUInt32BE() / 2 ** 32

/** The p99 of the cheap requests. Requests arrive at random, as from independent clients, and none waits for another. */
async function cheapInMixedLoad(app) {
  await warmUp(app)
  const [cheap, blocking] = [[], []]
  let due = performance.now()
  for (let sent = 0; sent < seconds(MIXED.seconds) * MIXED.requestsASecond; sent++) {
    due -= (Math.log(chance(`gap ${sent}`)) * 1000) / MIXED.requestsASecond
    await sleep(Math.max(0, due - performance.now()))
    if (sent % MIXED.oneIn === 0) blocking.push(timed(app, `/block/${MIXED.blocksFor}`))
    else cheap.push(timed(app, '/'))
  }
  await Promise.all(blocking)
  return quantile(await Promise.all(cheap), 0.99)
}

module.exports = { lastOfBurst, cheapInMixedLoad }
