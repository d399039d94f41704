// CPU time for a request. All launchers run at once on one core and their clients on another, so that a slow spell of
// the machine reaches all of them alike.
const { spawn } = require('node:child_process')
const { once } = require('node:events')
const { join } = require('node:path')
const { CORES, start, end } = require('./launchers')
const { rotated, scaled, seconds, wrk } = require('./rounds')

/**
 * A kind of client is a function of an app. It resolves to `send`, which sends requests for some seconds and resolves
 * to their number, and perhaps to `close`.
 */
const wrkClient = (fresh) => (app) => ({
  send: async (time) => (await wrk(app.port, { fresh, time, threads: 1, core: CORES.clients })).requests,
})

async function besideStreams(app) {
  const command = ['-c', CORES.clients, process.execPath, join(__dirname, 'apps/streams-client.js'), app.port]
  const client = spawn('taskset', command, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] })
  const exited = once(client, 'exit')
  const reply = async () => {
    const message = await Promise.race([once(client, 'message'), exited.then(() => undefined)])
    if (!message) throw new Error(`the client of ${app.launcher}'s event streams has failed`)
    return message[0]
  }
  await reply()
  return {
    send(time) {
      client.send(time)
      return reply()
    },
    close() {
      client.kill()
      return exited
    },
  }
}

const CLIENTS = { keptAlive: wrkClient(false), fresh: wrkClient(true), besideStreams }

/**
 * Microseconds of CPU time for a request, in each round, for each of `setups` (name to arguments of `start`). All are
 * started anew for each of `launches`, since two runs of one program differ too. `warmUp` and `time` are in seconds.
 */
async function cpuPerRequest(title, setups, client, { launches, warmUp, rounds, time }) {
  const names = Object.keys(setups)
  const values = Object.fromEntries(names.map((name) => [name, []]))
  process.stderr.write(`${title} `)
  for (let launch = 0; launch < scaled(launches); launch++) {
    const running = []
    for (const name of rotated(names, launch)) {
      const [launcher, options] = setups[name]
      const app = await start(launcher, { ...options, core: CORES.apps })
      running.push({ name, app, ...(await client(app)) })
    }
    await Promise.all(running.map(({ send }) => send(seconds(warmUp))))
    for (let round = 0; round < rounds; round++) {
      const before = running.map(({ app }) => app.cpuTime())
      const requests = await Promise.all(running.map(({ send }) => send(seconds(time))))
      for (const [at, { name, app }] of running.entries())
        values[name].push((1000 * (app.cpuTime() - before[at])) / requests[at])
      process.stderr.write('.')
    }
    for (const { app, close } of running) {
      await close?.()
      await end(app)
    }
  }
  process.stderr.write('\n')
  return values
}

module.exports = { CLIENTS, cpuPerRequest }
