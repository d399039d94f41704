// The rules that the master must keep. They assume that it knows whatever has reached its queue, read or not.
// Its times are measured on `loop.awake`, so that a stall does not count against it.

/** For the few turns of the loop, and the messages, that an action takes. */
const SLACK = 20
/** The master waits this long for an exit, to tell a crash from a disconnect. A late exit can take 400 ms. */
const LATE_EXIT = 250 + 400
/** heartbeat's checks, and its wait for the stack. */
const HEARTBEAT_SLACK = 4000
/** A worker that has served for this long has reset its slot's back-off. */
const STAYED_UP = 6000

/** How long grace waits for a request after the app's own disconnect. */
const OWN_DISCONNECT = 60_000

/** A pattern for the broken rules that count, for when one fault hides another. */
const ONLY = new RegExp(process.env.ONLY ?? '')

/** Neither told to stop nor known to be leaving. A hung worker is among them until heartbeat has killed it. */
const isStaying = (worker) => !worker.isKnownGone && !worker.wasStopped && !worker.wasKilled
const holdsSlot = (worker) => !worker.hasLeftSlot && !worker.wasStopped && !worker.wasKilled
const isServing = (worker) => isStaying(worker) && worker.readyAt !== undefined
/** A worker that the master kills in a drain has only been slow. */
const hasFailed = (worker) => worker.isKnownCrashed || (worker.wasKilled && !worker.wasStopped && !worker.isDraining)
const isSound = ({ app, isHung, wasTouched }) =>
  !app.failsAt && !app.failsCheck && !app.crashesAfter && app.closedFor !== Infinity && !isHung && !wasTouched
const names = (workers) => workers.map(({ id }) => `worker ${id}`).join(', ')

class Judge {
  violation
  isStopQueued = false
  #stoppedAt
  #hasGivenUp = false
  #unanswered = 0
  /** The number of the release that a reload is putting in place. */
  #reloading
  /** The slots that this reload has begun to replace. */
  #upgraded = new Set()
  /** By slot: by when it must be forked, while it is empty. */
  #due = new Map()
  /** The slots for which the log has promised a replacement. */
  #promised = new Map()
  /** By slot: when the master last tried to fork a worker that is no successor. */
  #forkedAt = new Map()
  /** By slot: the last worker that was forked for it, or took it over. */
  #lastWorker = new Map()
  /** The slots whose worker the master has known to listen. */
  #hasServedPort = new Set()
  #unreapedAtStop = []

  constructor(world) {
    Object.assign(this, { world, loop: world.loop, settings: world.settings, count: world.settings.count })
  }

  fail(text) {
    if (this.violation || !ONLY.test(text)) return
    this.violation = text
    this.world.tell(`WRONG: ${text}`)
  }

  watch(cluster) {
    const find = ({ id }) => this.world.workers.find((worker) => worker.id === id)
    cluster.on('ready', (info) => this.#onReady(find(info)))
    const exited = new Set()
    cluster.on('exit', ({ id }) => exited.add(id))
    cluster.on('crash', ({ id }) => exited.has(id) && this.fail(`the crash event of worker ${id} came after its exit`))
    cluster.on('stopping', () => {
      this.#stoppedAt = this.loop.awake
      this.#unreapedAtStop = this.world.workers.filter((worker) => !worker.wasReaped)
    })
  }

  onFork(slot, isSuccessor) {
    // Within one poll, an exit may be read before the signal.
    if (this.#isStopping || (this.isStopQueued && this.loop.phase === 'timers')) this.fail('a fork came after the stop')
    const others = this.world.workers.filter((worker) => worker.slot === slot && worker.isAlive)
    if (this.settings.surge === 0 && others.length > 0)
      this.fail(`with surge 0, a worker was forked beside ${names(others)}`)
    if (!isSuccessor) this.#forkedAt.set(slot, this.loop.now)
    if (!isSuccessor || this.settings.surge === 0) this.#filled(slot)
  }

  onStart(worker) {
    // Long enough ago for the master to have read it.
    const hasFinished = (other) =>
      isServing(other) && !other.app.hasPort && other.finishedAt < this.loop.awake - LATE_EXIT
    // A successor must have as many sockets as its slot had at the fork, so an extra server can fail a good release.
    const seesExtraServer = this.world.workers.some((other) => other.slot === worker.slot && other.hasExtraServer)
    this.world.wasDisturbed ||= seesExtraServer
    worker.mustFinish = worker.isSuccessor && !seesExtraServer && this.#inSlot(worker.slot).some(hasFinished)
    worker.forkedAt = this.loop.now
    if (!worker.isSuccessor) this.#lastWorker.set(worker.slot, worker)
  }

  /** The master has given it the socket. */
  onBound(worker, held) {
    // An address that the cluster does not have at that moment is not held back.
    worker.isFirstToBind = !held && !this.world.workers.some((other) => other.hasSocket && isStaying(other))
    worker.hasSocket = true
    const isServed = this.world.workers.some((other) => isServing(other) && other.isAccepting)
    if (this.settings.readyWhen === 'ready' && worker.readyAt === undefined && isServed && !held)
      this.fail(`worker ${worker.id} takes traffic before it is ready, though another serves`)
  }

  onUpgrade(slot) {
    const crashed = this.#crashedIn(this.#reloading)
    if (!this.#upgraded.has(slot) && crashed.length > 0)
      this.fail(`the reload went on to slot ${slot}, though ${names(crashed)} of that release had crashed`)
    this.#upgraded.add(slot)
  }

  onTakeover(worker) {
    if (worker.isSuccessor) {
      this.#filled(worker.slot)
      this.#lastWorker.set(worker.slot, worker)
    }
    worker.isSuccessor = false
    worker.hasTakenOver = true
  }

  onScale(count) {
    for (let slot = count; slot < this.count; slot++) {
      this.#filled(slot)
      this.#hasServedPort.delete(slot)
    }
    this.count = count
  }

  onStopOrder(worker, { cause }) {
    const isOwnWorker = isServing(worker) && !worker.isSuccessor && worker.slot < this.count
    if (cause !== 'retire' || !isOwnWorker || this.settings.surge === 0) return
    const next = this.#inSlot(worker.slot).find((other) => other !== worker && isServing(other))
    if (!next) return this.fail(`worker ${worker.id} served, and was retired with no living successor`)
    const listenedFirst = worker.listenedWhenReady && worker.readyAt < next.readyAt
    const neverListened = this.settings.readyWhen === 'auto' && !next.isListening && !next.hasClosedServer
    // One that declares itself ready with its server closed is a release with fewer ports.
    const stoppedListening = next.isKnownClosed && !(next.hasDeclared && next.wasClosedWhenReady)
    if (listenedFirst && !worker.hasClosedServer && (neverListened || stoppedListening))
      this.fail(`worker ${worker.id} served its port, and was retired for a successor that does not listen`)
  }

  onReloadAsked(outcome) {
    this.#unanswered++
    const answered = () => this.#unanswered--
    outcome.then(answered, answered)
  }

  onLog(line) {
    const promised = /slot (\d+).*; starting a replacement$/.exec(line)
    if (promised) this.#onPromise(Number(promised[1]))
    if (line.includes('no memory for') && !this.world.workers.some((worker) => worker.wasKilledFromOutside))
      this.fail('it blames a lack of memory, though only the master sent SIGKILL')
    if (line === 'reloading') this.#onReloading()
    if (line === 'reloaded' || line.startsWith('reload abandoned')) this.#onVerdict(line)
    if (/^(giving up|the app cannot start|the lifetime is over)/.test(line)) this.#onGivingUp(line)
  }

  onExit(code) {
    const running = this.world.workers.filter((worker) => worker.isAlive)
    const failed = this.#unreapedAtStop.filter((worker) => worker.hasCrashed || worker.wasKilled)
    if (running.length > 0) this.fail(`the master exited before ${names(running)}`)
    if (code === 0 && this.#hasGivenUp) this.fail('the master gave up, and exited with code 0')
    if (code === 0 && failed.length > 0)
      this.fail(`the master exited with code 0, though ${names(failed)} failed in the stop`)
    if (!this.isStopQueued && !this.#hasGivenUp && this.#isWithinLifetime) this.fail('the master exited for no reason')
    if (this.#unanswered > 0) this.fail('the master exited with no verdict on a reload')
  }

  afterTurn() {
    if (this.loop.isOver) return
    for (const worker of this.world.workers) this.#checkGrace(worker)
    if (this.#isStopping) return this.#checkStopTime()
    this.#checkProcessCount()
    this.#checkEmptySlots()
    this.#checkServing()
    for (const worker of this.world.workers) if (worker.isAlive) this.#checkWorker(worker)
  }

  get hasRecovered() {
    const listensAsMeant = (worker) => worker.hasClosedServer || worker.isAccepting === worker.app.hasPort
    const isWell = (worker) => isServing(worker) && !worker.isHung && listensAsMeant(worker)
    const isServed = (slot) => this.#inSlot(slot).length === 1 && isWell(this.#inSlot(slot)[0])
    const isCalm = !this.world.isFaulty && this.#unanswered === 0 && !this.#isStopping
    if (!this.#isWithinLifetime) return isCalm
    return isCalm && this.#slots.every(isServed) && (this.count === 0 || this.world.cluster.isServing())
  }

  afterRecovery() {
    if (this.loop.isOver || this.hasRecovered) return
    this.fail(this.#unanswered > 0 ? 'a reload never ended' : 'the faults have ended, and not every slot serves')
  }

  afterStop() {
    if (!this.loop.isOver) this.fail('the master never exited')
  }

  get #isStopping() {
    return this.#stoppedAt !== undefined
  }

  get #isWithinLifetime() {
    return this.loop.now < (this.settings.lifetime ?? Infinity)
  }

  get #slots() {
    return [...Array(this.count).keys()]
  }

  #inSlot(slot) {
    return this.world.workers.filter((worker) => worker.slot === slot && isStaying(worker))
  }

  #crashedIn(release) {
    return this.world.workers.filter((worker) => worker.release === release && worker.hasTakenOver && hasFailed(worker))
  }

  #filled(slot) {
    this.#due.delete(slot)
    this.#promised.delete(slot)
  }

  #onReady(worker) {
    worker.readyAt = this.loop.now
    worker.wasClosedWhenReady = worker.isKnownClosed
    worker.listenedWhenReady = worker.isListening && worker.lag.messages === 0
    const { readyWhen, reloadTimeout } = this.settings
    if (worker.isListening && !worker.isSuccessor && readyWhen !== 'started') this.#hasServedPort.add(worker.slot)
    if (worker.hasThrown) this.fail(`worker ${worker.id} counts as ready, though its function has thrown`)
    const waited = this.loop.now - worker.forkedAt
    if (readyWhen === 'auto' && worker.mustFinish && !worker.hasFinished && waited < reloadTimeout / 2)
      this.fail(`worker ${worker.id} counts as ready, though it has not got as far as the worker that it replaces`)
  }

  #onPromise(slot) {
    if (this.#forkedAt.get(slot) !== this.loop.now)
      this.#promised.set(slot, { at: this.loop.now, awake: this.loop.awake })
  }

  #onReloading() {
    if (this.#reloading !== undefined) this.fail('a reload began before the last one had its verdict')
    this.#reloading = this.world.releases.length - 1
    this.#upgraded.clear()
  }

  #onVerdict(line) {
    const release = this.#reloading
    this.#reloading = undefined
    if (release === undefined) return this.fail('a reload got a second verdict')
    const { workers } = this.world
    const fresh = workers.filter((worker) => worker.release === release)
    if (line === 'reloaded') {
      const crashed = this.#crashedIn(release)
      const old = workers.filter((worker) => isStaying(worker) && worker.release !== release)
      if (crashed.length > 0) this.fail(`it says reloaded, though ${names(crashed)} of that release had crashed`)
      if (old.length > 0) this.fail(`it says reloaded, though ${names(old)} stays on other code`)
    } else if (this.#hadNoFault(release) && !this.#isStopping && !this.#hasGivenUp) {
      this.fail('a good release was abandoned')
    } else if (/keeps? serving|every slot is back/.test(line) && fresh.some(isStaying)) {
      this.fail(`it says that the old code serves, though ${names(fresh.filter(isStaying))} stays on the new`)
    } else if (line.includes('going back failed') && !this.world.wasDisturbed) {
      if (workers.every((worker) => worker.release === release || isSound(worker)))
        this.fail('going back failed, though the old code is sound')
    }
  }

  /** Whether nothing went wrong with a release, and a check had some port to ask. */
  #hadNoFault(release) {
    const { check, jobs } = this.settings
    const fresh = this.world.workers.filter((worker) => worker.release === release)
    const canBeChecked =
      !check || jobs === 'none' || (jobs === 'slot 0' && this.settings.count > 1 && this.world.hasStarted)
    // An old worker may have moved to the other port, which such a release opens and then closes.
    const mayCloseOldPort =
      this.world.releases[release].hasOtherPort &&
      this.world.workers.some((worker) => worker.release !== release && worker.hasClosedServer)
    return fresh.every(isSound) && canBeChecked && !mayCloseOldPort && !this.world.wasDisturbed
  }

  #onGivingUp(line) {
    this.#hasGivenUp = true
    const well = this.world.workers.filter(
      (one) => isServing(one) && one.isListening && this.loop.now - one.readyAt > 2 * STAYED_UP,
    )
    if (well.length > 0) this.fail(`the master gave up, though ${names(well)} serves`)
    const culprit = this.world.workers.find(({ id }) => line.includes(`worker ${id} `))
    if (culprit?.isSuccessor) this.fail('the master gave up for a successor')
    if (line.startsWith('giving up') && this.settings.lifetime !== undefined)
      this.fail('the master gave up within its lifetime')
  }

  #checkStopTime() {
    const limit = Math.max(this.settings.grace, 500) + LATE_EXIT + SLACK
    if (this.loop.awake - this.#stoppedAt > limit) this.fail('the stop outlasted its grace')
  }

  #checkProcessCount() {
    const staying = this.world.workers.filter(isStaying)
    if (staying.length > this.count + this.settings.surge)
      this.fail(`more processes than count and surge allow: ${names(staying)}`)
  }

  #checkEmptySlots() {
    const { maxDelay, surge, grace, reloadTimeout } = this.settings
    const { awake, now } = this.loop
    // With surge 0, a successor waits for the old worker, and a refork for a successor that never gets ready.
    const wait = LATE_EXIT + SLACK + (surge === 0 ? 2 * Math.max(grace, 500) + reloadTimeout : 0)
    for (const slot of this.#slots) {
      const promise = this.#promised.get(slot)
      // A stall may carry the master past its lifetime.
      const wasStalled = promise && now - promise.at > awake - promise.awake
      if (promise && awake - promise.awake > maxDelay + wait && (this.#isWithinLifetime || !wasStalled))
        this.fail(`the log promised a replacement for slot ${slot}, and none was forked`)
      const holders = this.world.workers.filter((worker) => worker.slot === slot && holdsSlot(worker))
      if (holders.some((worker) => !worker.isSuccessor || surge === 0) || !this.#isWithinLifetime) {
        this.#due.delete(slot)
      } else if (!this.#due.has(slot)) this.#due.set(slot, awake + this.#backOff(slot) + wait)
      else if (awake > this.#due.get(slot)) this.fail(`slot ${slot} is empty, and was not forked within its back-off`)
    }
  }

  /** None after a worker that has stayed up, unless the fork that followed it has failed. */
  #backOff(slot) {
    const last = this.#lastWorker.get(slot)
    const stayedUp = last?.isListening && this.loop.now - last.readyAt > STAYED_UP
    return stayedUp && this.#forkedAt.get(slot) < last.readyAt ? 0 : this.settings.maxDelay
  }

  /** What health's `/ready` goes by. */
  #checkServing() {
    if (!this.world.cluster.isServing()) return
    const serving = this.world.workers.filter(isServing)
    if (serving.length === 0) this.fail('/ready would pass, though no worker serves')
    // A port that the app has closed is no longer expected.
    if (this.world.workers.some((worker) => worker.hasClosedServer)) return
    if (this.#slots.some((slot) => this.#hasServedPort.has(slot)) && !serving.some((worker) => worker.isListening))
      this.fail('/ready would pass, though the port has no worker')
  }

  #checkGrace(worker) {
    const { knownWork, wasKilled, wasStopped, isHung, requestOpenSince } = worker
    const limit = this.settings.grace + (knownWork?.kind === 'request' ? OWN_DISCONNECT : 0) + SLACK
    if (!worker.isAlive && wasKilled && !wasStopped && !isHung && worker.diedAt - requestOpenSince < OWN_DISCONNECT)
      this.fail(`worker ${worker.id} had disconnected, and was killed before it had answered`)
    if (worker.isAlive && this.loop.awake - knownWork?.since > limit)
      this.fail(`worker ${worker.id} outlasted its grace with a ${knownWork.kind} under way`)
  }

  #checkWorker(worker) {
    const { heartbeat, silence, check } = this.settings
    if (heartbeat && worker.isHung && this.loop.awake - worker.hungSince > silence + HEARTBEAT_SLACK + LATE_EXIT)
      this.fail(`heartbeat did not kill worker ${worker.id}`)
    // A successor of the same release, as recycle starts one, gets no check.
    const others = this.#inSlot(worker.slot).filter(
      (other) => other.release !== worker.release && other.isAccepting && isServing(other),
    )
    if (
      check &&
      worker.app.failsCheck &&
      worker.isSuccessor &&
      worker.release === this.#reloading &&
      worker.isAccepting &&
      !worker.isFirstToBind &&
      others.length > 0
    )
      this.fail(`worker ${worker.id} takes traffic, though it fails its check`)
  }
}

module.exports = { Judge }
