// Crashes, uncaught errors, hangs, scaling, good and bad reloads, throngctl, a stalled master, an unread log and a stop,
// in a seeded order, on real processes under load.
// The seed fixes the actions and the pauses between them; the machine's own timing varies.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { Agent } = require('node:http')
const { test } = require('node:test')
const { setTimeout: sleep } = require('node:timers/promises')
const { freePort, request } = require('../support/client')
const { ctl } = require('../support/ctl')
const { cleanUp, folder, launch, until } = require('../support/launch')
const { needs } = require('../support/needs')
const { fc } = require('../support/property')

const SEED = Number(process.env.SEED ?? 1)
const SECONDS = Math.min(Number(process.env.CHAOS_SECONDS ?? 10), 1800)
const MEAN_PAUSE = 350

const action = fc.record({
  kind: fc.constantFrom(
    'reload',
    'reload all',
    'edit',
    'bad deploy',
    'kill',
    'kill',
    'terminate',
    'scale',
    'hang',
    'throw',
    'job fails',
    'job fails',
    'sick deploy',
    'throngctl',
    'throngctl',
    'stall',
    'unread log',
  ),
  pick: fc.nat(1000),
  pause: fc.nat(2 * MEAN_PAUSE),
})

/** Clients whose every connection has a loopback address of its own, by which a failure is traced to a worker. */
function clientsOf(t, port) {
  const clients = { answered: 0, failures: [], open: new Set(), stopping: false, running: true }
  const deadline = Date.now() + (SECONDS + 120) * 1000
  let made = 0
  cleanUp(t, () => Object.assign(clients, { running: false }))
  clients.connection = async (path, requests, status = 200) => {
    const number = made++
    const address = `127.${1 + Math.floor(number / 62_500)}.${Math.floor(number / 250) % 250}.${1 + (number % 250)}`
    const agent = new Agent({ keepAlive: requests > 1, localAddress: address })
    clients.open.add(address)
    try {
      for (let sent = 0; sent < requests; sent++) {
        const reply = await request({ port, path, agent, body: 'x'.repeat(200), signal: AbortSignal.timeout(60_000) })
        assert.equal(reply.status, status)
        clients.answered++
        if (reply.headers.connection === 'close') break
      }
    } catch (error) {
      if (clients.stopping && error.code === 'ECONNREFUSED') return false
      clients.failures.push({ address, path, error: error.message })
    } finally {
      clients.open.delete(address)
      agent.destroy()
    }
    return true
  }
  const lane = async (path, requests) => {
    while (clients.running && Date.now() < deadline && (await clients.connection(path, requests)));
  }
  const lanes = [...Array(6).fill(['/', 40]), ...Array(2).fill(['/', 1]), ...Array(2).fill(['/slow', 3])]
  clients.done = Promise.all(lanes.map((kind) => lane(...kind)))
  return clients
}

test(`chaos for ${SECONDS} s with seed ${SEED}`, { skip: needs('loopbackAddresses') }, async (t) => {
  const [port, TMPDIR] = [await freePort(), folder(t)]
  const app = launch(t, require('./app'), {
    data: { port },
    files: { 'release/code.js': '', count: '3' },
    env: { TMPDIR },
  })
  const field = (pattern, index) => app.matching(pattern).map((line) => line.split(' ')[index])
  await app.listening(6)
  cleanUp(t, () => app.child.stderr.resume())
  const clients = clientsOf(t, port)
  const killed = new Set()
  /**
   * For each SIGKILL, the connections that were open at that instant. A request may fail only on a connection that a
   * killed worker held. A kill can fall between an accept and the worker's record of it, so each kill may also reset one
   * of these that is on no record.
   */
  const atRisk = []
  const sideRequests = []
  let count = 3

  const signalWorker = (pick, signal) => {
    const gone = new Set(field(/^exit /, 1))
    const alive = field(/^fork /, 1).filter((pid) => !gone.has(pid))
    const pid = alive[pick % alive.length]
    if (signal === 'SIGKILL') {
      killed.add(pid)
      atRisk.push(new Set(clients.open))
    }
    try {
      if (pid) process.kill(Number(pid), signal)
    } catch (error) {
      assert.equal(error.code, 'ESRCH')
    }
  }
  const setCount = (wanted) => {
    count = wanted
    app.write('count.new', String(count))
    fs.renameSync(`${app.dir}/count.new`, `${app.dir}/count`)
    app.signal('SIGWINCH')
  }
  const actions = {
    reload: () => app.signal('SIGUSR2'),
    'reload all': () => app.signalAll('SIGUSR2'),
    edit: (pick) => app.write('release/code.js', `// ${pick}`),
    'bad deploy': () => app.write('release/code.js', "throw new Error('a bad deploy')"),
    kill: (pick) => signalWorker(pick, 'SIGKILL'),
    terminate: (pick) => signalWorker(pick, 'SIGTERM'),
    scale: (pick) => setCount(1 + (pick % 4)),
    hang: (pick) => pick % 3 === 0 && sideRequests.push(clients.connection('/spin', 1)),
    'job fails': () => sideRequests.push(clients.connection('/job', 1)),
    'sick deploy': () => app.write('release/code.js', 'exports.status = 500'),
    throngctl(pick) {
      const args = [['status'], ['reload'], ['scale', `${1 + (pick % 3)}`], ['profile', '--seconds', '0.2']][pick % 4]
      // It may fail, as when its worker is killed, but it must end, and know the cluster.
      const calling = ctl(t, TMPDIR, args, { cwd: app.dir })
      sideRequests.push(calling.then(({ code, text }) => assert.ok(code <= 1, text)))
    },
    stall(pick) {
      app.signal('SIGSTOP')
      sideRequests.push(sleep(pick).then(() => app.signal('SIGCONT')))
    },
    'unread log'(pick) {
      app.child.stderr.pause()
      app.signal('SIGURG')
      // A master that blocks on the full log never says this.
      const filled = app.line(/^filled$/, app.matching(/^filled$/).length + 1)
      sideRequests.push(Promise.all([filled, sleep(1000 + 3 * pick)]).then(() => app.child.stderr.resume()))
    },
    throw: () => sideRequests.push(clients.connection('/throw', 1, 500)),
  }
  const plan = fc.sample(action, { seed: SEED, numRuns: Math.ceil((SECONDS * 1000) / MEAN_PAUSE), unbiased: true })
  for (const { kind, pick, pause } of plan) {
    actions[kind](pick)
    await sleep(pause)
    if (kind.endsWith('deploy')) actions.edit(pick)
  }

  await Promise.all(sideRequests)
  // A worker that fails during the stop makes the master exit 1, and a job fails only after its request is answered.
  const doomed = () => [...killed, ...field(/^(doomed|spinning) /, 1)].filter(Boolean)
  await until(async () => {
    const asked = app.matching(/^workers /).length
    setCount(count)
    const workers = await app.json('workers', asked + 1)
    return (
      doomed().every((pid) => field(/^exit /, 1).includes(pid)) &&
      workers
        .map(({ slot, state }) => `${slot} ${state}`)
        .sort()
        .join() === [...Array(count).keys()].map((slot) => `${slot} ready`).join()
    )
  })
  clients.stopping = true
  assert.equal(await app.stop(), 0, app.stderr)
  await clients.done
  assert.deepEqual([fs.existsSync(`${app.dir}/app.sock`), fs.readdirSync(TMPDIR)], [false, ['node_modules']])

  for (const pid of field(/^spinning /, 1)) killed.add(pid)
  const holders = new Map()
  for (const [, pid, address] of app.matching(/^holds /).map((line) => line.split(' '))) {
    holders.set(address, [...(holders.get(address) ?? []), pid])
  }
  const unexplained = clients.failures.filter(({ address }) => !holders.get(address)?.some((pid) => killed.has(pid)))
  t.diagnostic(
    `${plan.length} actions, ${field(/^fork /, 1).length} forks, ${killed.size} killed, ${clients.answered} answered`,
  )
  t.diagnostic(`${clients.failures.length} failed, ${unexplained.length} of them on no killed worker's record`)
  // A SIGKILL can fall between an accept and the worker's record of it. That resets one connection, open at the time.
  const fellBetween = ({ address, error }) => {
    const kill = atRisk.find((open) => open.has(address))
    kill?.clear()
    return kill && !holders.has(address) && /ECONNRESET|hang up/.test(error)
  }
  assert.deepEqual(
    unexplained
      .filter((failure) => !fellBetween(failure))
      .map((failure) => ({
        ...failure,
        ends: `${holders.get(failure.address)?.map((pid) => app.matching(`exit ${pid} `))}`,
      })),
    [],
  )
  assert.ok(clients.answered > 0)
  assert.deepEqual(
    field(/^exit \d+ kill/, 1).filter((pid) => !killed.has(pid)),
    [],
  )
})
