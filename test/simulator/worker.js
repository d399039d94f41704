// A modelled worker process. To the master it is a `cluster.Worker` that speaks the messages of src/protocol.ts.
const { EventEmitter } = require('node:events')
const { PassThrough } = require('node:stream')

/** How long it takes to reach throng(). */
const START = 30
const BEAT = 2000
/** As in src/launcher/worker/index.ts. */
const BOOT_TIME = 1000
/** The master binds this address for real, and never listens on it. */
const QUERY = { address: '127.0.0.1', port: 0, addressType: 4 }
const KEY = '127.0.0.1:0:4::0'

class ModelWorker extends EventEmitter {
  /** What is so in the process. */
  isAlive = true
  isHung = false
  isDraining = false
  isListening = false
  isHeld = false
  /** Whether its function has finished, and whether it has declared itself ready. */
  hasFinished = false
  hasDeclared = false
  hasReachedThrong = false
  /** What has reached the master's queue: any sign that it is leaving or dead, and any sign of a crash. */
  isKnownGone = false
  isKnownCrashed = false
  /** As `isKnownGone`, except that Node's notice of a disconnect does not count: the worker still takes clients then. */
  hasLeftSlot = false
  /** Whether the app has ever closed its server, and whether the last report in that queue says that it is closed. */
  hasClosedServer = false
  isKnownClosed = false
  /** The last report of a `request` or a `cleanup` in its stop that has reached that queue, and `since` when. */
  knownWork
  /** What the master has done: told it to stop, killed it, and read its exit. */
  wasStopped = false
  wasKilled = false
  wasReaped = false
  /** How late its messages, and its exit, reach the master's queue. */
  lag = { messages: 0, exit: 0 }
  #lastMessageAt = 0

  /** `app` says how it behaves. `world` has the loop, and hears what the master does to it. */
  constructor(world, { id, slot, app }) {
    super()
    Object.assign(this, { world, loop: world.loop, id, slot, app })
    const pipe = () => Object.assign(new PassThrough().resume(), { write: () => true })
    this.process = Object.assign(new EventEmitter(), {
      pid: 1000 + id,
      connected: true,
      _handleQueue: null,
      stdio: [null, null, null, null, pipe(), pipe()],
      send: (message, _handle, _options, done) => this.#receive(message, done),
      kill: (signal) => this.#killedByMaster(signal),
    })
    this.#stage('start', START, () => this.#hello())
  }

  /** Whether a client that connects now could be given to it. */
  get isAccepting() {
    return this.isAlive && this.isListening && !this.isHeld && !this.isDraining
  }

  isConnected() {
    return this.process.connected
  }

  crash(reason = 'Error: crash', code = 'undefined') {
    if (!this.isAlive || this.isHung) return
    if (this.hasReachedThrong) this.#say({ type: 'crash', reason, code, stack: reason }, { gone: true, crashed: true })
    this.#exit(1, null)
  }

  /** As `self.crash()` does: it answers its requests, and exits with code 1. */
  crashAndDrain() {
    if (!this.hasReachedThrong || this.isHung) return
    this.exitCode = 1
    this.#say({ type: 'crash', drains: true, reason: 'Error: crash' }, { gone: true, crashed: true })
    this.drain()
  }

  hang() {
    if (!this.isAlive || this.isHung) return
    this.isHung = true
    this.hungSince = this.loop.awake
  }

  signal(name) {
    if (name === 'SIGKILL' || !this.hasReachedThrong) this.#exit(null, name)
    else this.drain()
  }

  /** The app disconnects, with no signal, while it has a request that takes `time` more. */
  disconnectDuring(time) {
    if (this.isDraining || this.isHung || !(this.isListening || this.hasClosedServer)) return
    this.isDraining = true
    this.requestOpenSince = this.loop.now
    this.#say({ type: 'leaving', byApp: true }, { gone: true })
    this.#say({ type: 'requests', open: '1 request' }, { work: 'request' })
    this.#after(time, () => {
      this.requestOpenSince = undefined
      this.#say({ type: 'requests', open: '' })
      this.#cleanUp()
    })
  }

  /** The app calls Node's `worker.disconnect()`. Its stop begins `answerTime` after the master has read Node's notice. */
  disconnectThroughNode(time, answerTime) {
    if (this.isDraining || this.isHung || !this.isListening) return
    this.#deliver({ gone: true, isNodesNotice: true }, () => {
      this.exitedAfterDisconnect = true
      this.#after(answerTime, () => this.disconnectDuring(time))
    })
  }

  /** The same call under round-robin, where Node closes the server at once, and the stop begins after `time`. */
  disconnectUnderRoundRobin(time) {
    if (this.isDraining || this.isHung || !this.isListening) return
    this.#say({ type: 'disconnecting' }, { gone: true, isNodesNotice: true })
    this.closeServerFor(Infinity)
    this.#after(time, () => this.disconnectDuring(0))
  }

  /** The app closes its server and lives on, perhaps with one on another port. It listens again after `time`. */
  closeServerFor(time, hasOtherPort = false) {
    if (this.isDraining || this.isHung || !this.isListening) return
    Object.assign(this, { isListening: false, hasSocket: false, hasClosedServer: true })
    this.#say({ type: 'release', key: KEY })
    const ports = hasOtherPort ? [9000] : []
    this.#say({ type: 'listening', count: ports.length, ports }, { closed: true })
    this.#after(time, () => this.isDraining || this.#say({ type: 'bind', key: KEY, query: QUERY }))
  }

  /** The app opens one more server, and closes it after `time`. */
  openServerFor(time) {
    const isUp = () => !this.isDraining && (this.app.hasPort ? this.isListening : this.hasFinished)
    if (!isUp() || this.isHung || this.hasExtraServer) return
    const ports = this.app.hasPort ? this.app.ports : []
    this.hasExtraServer = true
    this.#say({ type: 'listening', count: ports.length + 1, ports: [...ports, 9001] })
    this.#after(time, () => {
      if (isUp()) this.#say({ type: 'listening', count: ports.length, ports })
      // The master's record keeps a server that was open when the worker began to stop.
      this.#deliver({}, () => {
        this.hasExtraServer = this.wasStopped || this.wasKilled || this.isDraining || this.isKnownGone
      })
    })
  }

  drain() {
    if (this.isDraining || this.isHung || !this.hasReachedThrong) return
    this.isDraining = true
    this.#say({ type: 'leaving' }, { gone: true })
    this.#cleanUp()
  }

  tellPlugin(name, body) {
    if (this.hasReachedThrong && !this.isHung) this.#say({ type: 'plugin', name, body })
  }

  #cleanUp() {
    if (this.app.drain > 100) this.#say({ type: 'cleanup', isRunning: true }, { work: 'cleanup' })
    this.#after(this.app.drain, () => this.#exit(this.exitCode ?? 0, null))
  }

  #hello() {
    this.hasReachedThrong = true
    this.#say({ type: 'hello', protocol: 1 })
    if (this.world.settings.heartbeat) this.#keepBeating()
    const { setUp, hasPort, loops } = this.app
    this.#after(BOOT_TIME, () => this.hasFinished || this.#say({ type: 'booted', running: true }))
    this.#stage('set-up', setUp, () => {
      if (hasPort) this.#say({ type: 'bind', key: KEY, query: QUERY })
      else this.#setUpDone(!loops)
    })
  }

  #listen({ held }) {
    Object.assign(this, { isListening: true, isHeld: held })
    this.#say({ type: 'listening', count: this.app.ports.length, ports: this.app.ports }, { closed: false })
    if (!this.hasClosedServer) this.#setUpDone(true)
  }

  #setUpDone(finishes) {
    this.hasFinished = finishes
    if (finishes) this.finishedAt = this.loop.awake
    if (finishes) this.#say({ type: 'booted', running: false })
    this.#stage('warm-up', this.app.warmUp, () => {
      if (!this.app.declares) return
      this.hasDeclared = true
      this.#say({ type: 'ready' })
    })
    const { crashesAfter, closesAfter, closedFor, hasOtherPort } = this.app
    if (crashesAfter) this.#after(crashesAfter, () => this.world.isFaulty && this.crash())
    if (closesAfter) this.#after(closesAfter, () => this.world.isFaulty && this.closeServerFor(closedFor, hasOtherPort))
  }

  /** A step of the boot, at the end of which the app may fail. */
  #stage(name, time, next) {
    this.#after(time, () => {
      if (this.isDraining) return
      if (!this.world.isFaulty || this.app.failsAt !== name) return next()
      if (this.app.failure === 'hang') this.hang()
      else if (this.app.failure === 'missing module') this.crash('Error: Cannot find module', 'MODULE_NOT_FOUND')
      else if (this.app.failure === 'caught error') this.#throwAndLiveOn()
      else this.crash()
    })
  }

  /** Only a successor that must finish is ended for this. Any other would idle for ever, so it crashes instead. */
  #throwAndLiveOn() {
    if (!this.mustFinish || this.world.settings.readyWhen !== 'auto') return this.crash()
    this.hasThrown = true
    this.#say({ type: 'threw', reason: 'Error: caught' })
  }

  #beat() {
    this.tellPlugin('heartbeat', { pastBoot: this.isListening || this.knowsItIsReady === true, inspected: false })
  }

  #keepBeating() {
    this.#beat()
    this.#after(BEAT, () => this.#keepBeating())
  }

  #receive(message, done) {
    if (message.type === 'stop') this.world.onStopOrder(this, message)
    if (message.type === 'bound') this.world.judge.onBound(this, message.held)
    process.nextTick(done, this.isAlive ? null : new Error('write EPIPE'))
    this.#after(1, () => this.#act(message))
    return true
  }

  #act(message) {
    const { type, name, body } = message
    if (type === 'stop') this.drain()
    if (type === 'bound' && !this.isDraining) this.#listen(message)
    if (type === 'open') this.isHeld = false
    if (name === 'heartbeat') {
      this.knowsItIsReady = true
      this.#beat()
    }
    if (name === 'reload.handover') this.tellPlugin(name, body)
    if (name === 'reload.check') this.#check()
  }

  /** Tries until it passes. */
  #check() {
    const answer = this.app.failsCheck ? 'GET /health answered 500' : undefined
    const failure = this.isListening ? answer : 'no HTTP server listens'
    this.tellPlugin('reload.check', { failure })
    if (failure) this.#after(1000, () => this.#check())
  }

  #killedByMaster(signal) {
    if (signal === 'SIGKILL') this.wasKilled ||= this.isAlive
    else this.world.onStopOrder(this, {})
    this.signal(signal)
  }

  #exit(code, signal) {
    if (!this.isAlive) return
    this.isAlive = false
    this.diedAt = this.loop.now
    this.wasKilledFromOutside = signal === 'SIGKILL' && !this.wasKilled
    const crashed = code === 1 || this.wasKilledFromOutside
    this.hasCrashed = crashed
    this.#deliver({ gone: true }, () => {
      this.process.connected = false
      for (const pipe of this.process.stdio) pipe?.destroy()
      this.emit('disconnect')
    })
    const exit = () => {
      this.wasReaped = true
      this.emit('exit', code, signal)
    }
    this.loop.outside(this.lag.exit, () => this.#arrive({ gone: true, crashed }, exit, !this.world.settings.exitsFirst))
  }

  #say(message, news = {}) {
    if (!this.isAlive) return
    this.#deliver(news, () => this.process.emit('internalMessage', { cmd: 'NODE_THRONGED', ...message }))
  }

  /** Through the channel, which keeps its order. */
  #deliver(news, read) {
    this.#lastMessageAt = Math.max(this.#lastMessageAt, this.loop.now + this.lag.messages)
    this.loop.outside(this.#lastMessageAt - this.loop.now, () =>
      this.#arrive(news, read, this.world.settings.exitsFirst),
    )
  }

  #arrive({ gone = false, isNodesNotice = false, crashed = false, closed, work }, read, last) {
    if (work) this.knownWork = { kind: work, since: this.loop.awake }
    this.isKnownGone ||= gone
    this.hasLeftSlot ||= gone && !isNodesNotice
    this.isKnownCrashed ||= crashed
    this.isKnownClosed = closed ?? this.isKnownClosed
    this.loop.enqueue(read, { last })
  }

  /** A process that is dead or hung does nothing more. */
  #after(time, action) {
    if (time < Infinity) this.loop.outside(time, () => this.isAlive && !this.isHung && action())
  }
}

module.exports = { ModelWorker, BEAT }
