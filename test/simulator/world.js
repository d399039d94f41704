// Runs one schedule: the built master, with the master halves of reload, heartbeat and recycle, among modelled workers.
const nodeCluster = require('node:cluster')
const { EventEmitter } = require('node:events')
const fs = require('node:fs')
const { createRequire } = require('node:module')
const { join, resolve } = require('node:path')
const { Judge } = require('./judge')
const { Loop, drainMicrotasks } = require('./loop')
const { ENTRY, releaseOf, switchTo } = require('./releases')
const { inWords } = require('./schedule')
const { BEAT, ModelWorker } = require('./worker')

/** Another built copy of the package can be put under test, such as an earlier release. */
const PACKAGE = resolve(process.env.PACKAGE ?? join(__dirname, '../..'))
const built = (path) => require(join(PACKAGE, 'dist', path))

/** A copy of the entry runs one cluster only, so each run loads its own. */
function freshThrong() {
  const entry = require.resolve(join(PACKAGE, 'dist/index.js'))
  delete require.cache[entry]
  // The log of the last copy has left a listener on each stream.
  for (const stream of [process.stdout, process.stderr])
    for (const listener of stream.listeners('error')) if (listener.name === 'ignore') stream.off('error', listener)
  return createRequire(entry)(entry)
}

const TIMES = { maxDelay: 5000, giveUpAfter: 30_000, reloadTimeout: 20_000, silence: 9000 }
/** The faults go on for this long after the last step, and the cluster then gets `TO_RECOVER` at most. */
const AFTER_LAST_STEP = 8000
const TO_RECOVER = 900_000

class World {
  loop = new Loop()
  workers = []
  story = []
  isFaulty = true
  /** How the workers of each release behave, by its number. */
  releases = [{ ports: [3000] }]
  #nextApps = []
  #failingForks = []
  #outageUntil = 0
  #listeners = new EventEmitter()
  #fork
  #lastId = 0

  constructor(settings) {
    this.settings = { ...settings, ...TIMES, surge: settings.surge ?? settings.batch }
    this.judge = new Judge(this)
  }

  tell(text) {
    this.story.push(`${String(this.loop.now).padStart(7)} ms  ${text}`)
  }

  onStopOrder(worker, order) {
    this.judge.onStopOrder(worker, order)
    worker.wasStopped = true
  }

  async run({ firstStepAt, steps }) {
    const { loop, judge } = this
    await this.#startMaster()
    let time = firstStepAt
    for (const { wait, ...step } of steps) {
      time += wait
      loop.outside(time, () => this.#take(step))
    }
    const runUntil = (end, isDone) =>
      loop.run(end, async () => {
        judge.afterTurn()
        await this.#exitIfIdle()
        return judge.violation !== undefined || isDone?.()
      })
    await runUntil(time + AFTER_LAST_STEP)
    if (judge.violation) return
    this.#endFaults()
    await runUntil(loop.now + TO_RECOVER, () => judge.hasRecovered)
    judge.afterRecovery()
    if (judge.violation || loop.isOver) return
    this.#take({ does: 'stop' })
    await runUntil(loop.now + TO_RECOVER)
    judge.afterStop()
  }

  /** What to put in place of Node's own, by the object that it belongs to. */
  get replacements() {
    const listen = (event, listener) => this.#listeners.on(event, listener)
    return [
      [globalThis, this.loop.globals],
      [nodeCluster, { fork: () => this.#forkWorker(), settings: { exec: ENTRY }, workers: {} }],
      [process, { uptime: () => this.loop.now / 1000, exit: () => this.#exit(), on: listen, once: listen }],
      [require(require.resolve('signal-exit', { paths: [PACKAGE] })), { onExit() {} }],
    ]
  }

  async #startMaster() {
    const { count, readyWhen, lifetime, grace, batch, surge, settle, probation, check, heartbeat } = this.settings
    const { maxDelay, giveUpAfter, reloadTimeout: timeout, silence } = TIMES
    switchTo(0)
    this.reload = built('plugins/reload').reload({ batch, surge, settle, probation, check, timeout })
    const plugins = [
      { name: 'simulator', master: (cluster) => this.#watch(cluster) },
      this.reload,
      built('plugins/recycle').recycle({ requests: 1000 }),
      ...(heartbeat
        ? [built('plugins/heartbeat').heartbeat({ interval: BEAT, timeout: silence, bootTimeout: silence })]
        : []),
    ]
    const logger = { log: (line) => this.#logged(line.replace('thronged: ', '')) }
    const respawn = { maxDelay, giveUpAfter }
    const options = { worker() {}, count, readyWhen, lifetime, grace, respawn, plugins, logger, logLevel: 'info' }
    await freshThrong()(options)
  }

  /** Tags each call of `replace()`, to tell a successor from a slot's own worker. */
  #watch(cluster) {
    this.cluster = cluster
    const { replace } = cluster
    cluster.replace = async (worker, options) => {
      // Only a reload's way forward has a `confirm`, and not its way back.
      if (options?.confirm) this.judge.onUpgrade(worker.slot)
      const successor = await replace(worker, { ...options, tag: options?.tag ?? 'recycle' })
      this.judge.onTakeover(this.workers.find(({ id }) => id === successor.id))
      return successor
    }
    cluster.beforeFork((fork) => {
      this.#fork = fork
    })
    this.judge.watch(cluster)
  }

  #logged(line) {
    this.tell(`  log: ${line}`)
    this.judge.onLog(line)
  }

  #forkWorker() {
    const { slot, tag } = this.#fork
    const id = ++this.#lastId
    const release = releaseOf(nodeCluster.settings.exec)
    const isSuccessor = tag !== undefined
    this.tell(`  fork: ${isSuccessor ? 'successor' : 'worker'} ${id}, slot ${slot}, release ${release}`)
    this.judge.onFork(slot, isSuccessor)
    const failure = this.#failingForks.shift()
    if (failure === 'throws') throw new Error('spawn ENOMEM')
    if (failure) {
      const unborn = Object.assign(new EventEmitter(), { id, process: {} })
      process.nextTick(() => unborn.emit('error', new Error('spawn EAGAIN')))
      return unborn
    }
    const worker = Object.assign(new ModelWorker(this, { id, slot, app: this.#appFor(slot, release) }), {
      release,
      isSuccessor,
    })
    this.judge.onStart(worker)
    this.workers.push(worker)
    nodeCluster.workers[id] = worker.once('exit', () => delete nodeCluster.workers[id])
    process.nextTick(() => nodeCluster.emit('fork', worker))
    return worker
  }

  #appFor(slot, release) {
    const { jobs, jobsLoop, readyWhen, drain } = this.settings
    const behaviour = { ...this.releases[release], ...this.#nextApps.shift() }
    const mustCrash = behaviour.failsInSlot === slot || this.loop.now < this.#outageUntil
    return {
      hasPort: jobs === 'none' || (jobs === 'slot 0' && slot > 0),
      loops: jobsLoop,
      declares: readyWhen === 'ready',
      setUp: 20,
      warmUp: 400,
      drain,
      ...behaviour,
      ...(mustCrash && { failsAt: 'set-up', failure: 'crash' }),
    }
  }

  #take({ does, worker: index, ...details }) {
    const { loop, judge } = this
    const living = this.workers.filter((one) => one.isAlive)
    const worker = living[index % living.length]
    if (index !== undefined && !worker) return
    this.tell(
      [does, worker && `worker ${worker.id}`, Object.keys(details).length > 0 && inWords(details)]
        .filter(Boolean)
        .join(' '),
    )
    const steps = {
      reload: () => loop.enqueue(() => this.#deploy(details)),
      crash: () => worker.crash(),
      kill: () => worker.signal('SIGKILL'),
      'crash and drain': () => worker.crashAndDrain(),
      leave: () => worker.drain(),
      disconnect: () => worker.disconnectDuring(details.request),
      'disconnect through Node': () => worker.disconnectThroughNode(details.request, details.answer),
      'disconnect under round-robin': () => worker.disconnectUnderRoundRobin(details.request),
      'close server': () => worker.closeServerFor(details.closedFor, details.hasOtherPort),
      'open extra server': () => worker.openServerFor(details.openFor),
      hang: () => worker.hang(),
      recycle: () => worker.tellPlugin('recycle', { limit: 'requests', reason: 'it is worn out', fresh: false }),
      lag: () => Object.assign(worker.lag, details),
      stall: () => loop.stall(details.time),
      'next worker': () => this.#nextApps.push(details.app),
      'next fork fails': () => this.#failingForks.push(details.how),
      outage: () => {
        this.#outageUntil = loop.now + details.time
        for (const one of living) one.crash()
      },
      scale: () =>
        loop.enqueue(() => {
          judge.onScale(details.count)
          this.cluster.scale(details.count)
        }),
      stop: () => {
        judge.isStopQueued = true
        loop.enqueue(() => this.#listeners.emit('SIGTERM'))
        if (details.toWorkersToo) for (const one of living) one.signal('SIGTERM')
      },
    }
    if (worker && !['lag', 'recycle'].includes(does)) worker.wasTouched = true
    this.wasDisturbed ||= ['next fork fails', 'outage', 'scale', 'stop'].includes(does) || details.time > 1000
    steps[does]()
  }

  /** A port that a release adds is kept by the later ones. */
  #deploy({ release, addsPort }) {
    const { ports } = this.releases.at(-1)
    switchTo(this.releases.push({ ...release, ports: addsPort ? [...ports, ports.at(-1) + 1] : ports }) - 1)
    this.hasStarted ??= this.workers.every((worker) => worker.readyAt < this.loop.now - 1000)
    this.judge.onReloadAsked(this.reload.now())
  }

  /** Every release works from now on. Nothing but heartbeat ends a hang, so without it an operator does. */
  #endFaults() {
    const end = () => {
      this.tell('the faults end')
      this.isFaulty = false
      this.#failingForks.length = 0
      if (!this.settings.heartbeat) for (const worker of this.workers) if (worker.isHung) worker.signal('SIGKILL')
    }
    this.loop.outside(Math.max(this.#outageUntil - this.loop.now, 0), end)
  }

  async #exitIfIdle() {
    const isIdle = () => !this.loop.isOver && !this.loop.hasWork && this.workers.every((one) => one.wasReaped)
    if (!isIdle()) return
    this.#listeners.emit('beforeExit')
    this.#listeners.removeAllListeners('beforeExit')
    await drainMicrotasks()
    if (isIdle()) this.#exit()
  }

  #exit() {
    this.loop.isOver = true
    this.tell(`the master exits with code ${process.exitCode ?? 0}`)
    this.judge.onExit(process.exitCode ?? 0)
  }
}

/** Sets properties, and returns what puts them back. */
function replace(target, values) {
  const before = Object.keys(values).map((name) => [name, Object.getOwnPropertyDescriptor(target, name)])
  for (const [name, value] of Object.entries(values))
    Object.defineProperty(target, name, { value, configurable: true, writable: true })
  return () => {
    for (const [name, descriptor] of before) {
      if (descriptor) Object.defineProperty(target, name, descriptor)
      else delete target[name]
    }
  }
}

/** A real master's descriptors close as it exits. */
function trackDescriptors() {
  const { openSync, closeSync } = fs
  const open = new Set()
  const restore = replace(fs, {
    openSync(...args) {
      const fd = openSync(...args)
      open.add(fd)
      return fd
    },
    closeSync(fd) {
      open.delete(fd)
      closeSync(fd)
    },
  })
  return () => {
    restore()
    for (const fd of open) closeSync(fd)
  }
}

/** Resolves to the story of the run, and to the first rule that the master broke, if any. */
async function simulate({ settings, ...plan }) {
  const world = new World(settings)
  const onError = (error) => world.judge.fail(`the master died of ${error?.stack}`)
  process.on('uncaughtException', onError)
  const undo = [trackDescriptors(), ...world.replacements.map(([target, values]) => replace(target, values))]
  await world.run(plan).catch(onError)
  const result = { violation: world.judge.violation, story: [...world.story] }
  // Closes the port of a run that was cut short.
  void world.cluster?.stop()
  await drainMicrotasks()
  for (const restore of undo) restore()
  process.off('uncaughtException', onError)
  nodeCluster.removeAllListeners('fork')
  process.exitCode = undefined
  return result
}

module.exports = { simulate }
