// Starts real apps for the tests, and watches what they print.
const assert = require('node:assert/strict')
const { execFileSync, spawn } = require('node:child_process')
const { generateKeyPairSync } = require('node:crypto')
const { EventEmitter, once } = require('node:events')
const fs = require('node:fs')
const { tmpdir } = require('node:os')
const { delimiter, dirname, join, resolve } = require('node:path')
const { createInterface } = require('node:readline')
const { setTimeout: sleep } = require('node:timers/promises')
const { request } = require('./client')

const ROOT = resolve(__dirname, '../..')
/** How many milliseconds a test waits for an event. Only a failing test waits so long, and then shows the app's output. */
const PATIENCE = Number(process.env.PATIENCE ?? 60_000)

const cleanups = new WeakMap()

/** Like `t.after`, but last registered first, so that an app ends before its folder goes. */
function cleanUp(t, action) {
  if (!cleanups.has(t)) {
    cleanups.set(t, [])
    t.after(async () => {
      for (const cleanup of cleanups.get(t).reverse()) await cleanup()
    })
  }
  cleanups.get(t).push(action)
}

/** The text of an app: a function is called with the kit and `data`. */
function source(app, data) {
  if (typeof app !== 'function') return app
  return `(${app})(require(${JSON.stringify(join(__dirname, 'kit.js'))}), ${JSON.stringify(data)})\n`
}

function write(dir, name, content, data) {
  fs.mkdirSync(dirname(join(dir, name)), { recursive: true })
  fs.writeFileSync(join(dir, name), source(content, data))
}

/** A scratch folder with `files` in it, in which the built package is installed. */
function folder(t, files = {}, data = undefined) {
  const dir = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'thronged-test-')))
  cleanUp(t, () => fs.rmSync(dir, { recursive: true, force: true }))
  fs.mkdirSync(join(dir, 'node_modules'))
  fs.symlinkSync(ROOT, join(dir, 'node_modules/thronged'))
  for (const [name, content] of Object.entries(files)) write(dir, name, content, data)
  return dir
}

/** A self-signed certificate for loopback, as files for `launch`. */
function certificateFiles() {
  // Node makes the key, since macOS's openssl is LibreSSL, whose flags and defaults for a new EC key differ.
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const key = privateKey.export({ type: 'pkcs8', format: 'pem' })
  const cwd = fs.mkdtempSync(join(tmpdir(), 'thronged-key-'))
  try {
    fs.writeFileSync(join(cwd, 'key.pem'), key)
    const flags = 'req -new -x509 -sha256 -key key.pem -days 1 -subj /CN=localhost'
    const cert = execFileSync('openssl', flags.split(' '), { cwd, encoding: 'utf8', stdio: 'pipe' })
    return { 'key.pem': key, 'cert.pem': cert }
  } finally {
    fs.rmSync(cwd, { recursive: true })
  }
}

class App {
  lines = []
  stderr = ''
  #news = new EventEmitter().setMaxListeners(0)
  #over = false

  constructor(t, [command, ...args], { dir, cwd = dir, env, stdio = [], lacksInternal = false }) {
    this.dir = dir
    this.child = spawn(command, args, {
      cwd,
      detached: true,
      stdio: ['ignore', 'pipe', 'pipe', ...stdio],
      env: {
        PATH: dirname(process.execPath) + delimiter + process.env.PATH,
        NODE_PATH: [join(dir, 'node_modules'), join(ROOT, 'node_modules')].join(delimiter),
        APP_DIR: dir,
        // So that no socket of control's outlives a master that a test has killed.
        TMPDIR: dir,
        ...env,
      },
    })
    this.pid = this.child.pid
    for (const input of [this.child.stdout, this.child.stderr]) {
      createInterface({ input }).on('line', (line) => {
        if (input === this.child.stderr) this.stderr += `${line}\n`
        this.lines.push(line)
        this.#news.emit('news')
      })
    }
    // Every process of the app holds these pipes, so they close only when all are gone.
    this.child.on('close', () => {
      this.#over = true
      this.#news.emit('news')
    })
    cleanUp(t, async () => {
      // An exit code alone does not explain a rare failure, which may not come again.
      if (t.passed === false) t.diagnostic(`the app's last output:\n${this.lines.slice(-60).join('\n')}`)
      if (this.#over) return
      this.signalAll('SIGKILL')
      await once(this.child, 'close')
    })
    // Every supported Node has what thronged uses, so this line is false unless the test has taken an internal away.
    if (!lacksInternal) t.after(() => assert.deepEqual(this.matching('look for a newer thronged'), []))
  }

  /** The master's exit code or signal, once every process of the app is gone. */
  get exitCode() {
    return this.#wait('the exit', () => this.#over).then(() => this.child.exitCode ?? this.child.signalCode)
  }

  matching(pattern) {
    return this.lines.filter((line) => (pattern instanceof RegExp ? pattern.test(line) : line.includes(pattern)))
  }

  /** Waits for the `nth` line that matches, and returns it. */
  async line(pattern, nth = 1) {
    await this.#wait(`line ${nth} with ${pattern}`, () => this.matching(pattern).length >= nth)
    return this.matching(pattern)[nth - 1]
  }

  /** The JSON that follows `word` on the `nth` line that starts with it. */
  async json(word, nth = 1) {
    return JSON.parse((await this.line(new RegExp(`^${word} `), nth)).slice(word.length))
  }

  /** Waits until `count` servers have listened, and returns who they are. */
  async listening(count = 1) {
    await this.line(/^listening /, count)
    const servers = this.matching(/^listening /).map((line) => JSON.parse(line.slice('listening'.length)))
    this.port ??= servers[0].port
    return servers
  }

  get(path = '/', options = {}) {
    return request({ port: this.port, path, ...options })
  }

  open(gate) {
    write(this.dir, `.gate-${gate}`, '')
  }

  write(name, content, data) {
    write(this.dir, name, content, data)
  }

  signal(name) {
    process.kill(this.pid, name)
  }

  /** As Heroku, systemd and Ctrl-C do. */
  signalAll(name) {
    try {
      process.kill(-this.pid, name)
    } catch (error) {
      // macOS answers EPERM for a group in which only zombies are left.
      const isGone = error.code === 'ESRCH' || (error.code === 'EPERM' && process.platform === 'darwin')
      if (!isGone) throw error
    }
  }

  stop() {
    this.signal('SIGTERM')
    return this.exitCode
  }

  async #wait(what, done) {
    const signal = AbortSignal.timeout(PATIENCE)
    while (!done()) {
      if (this.#over || signal.aborted) throw new Error(`${what} never came:\n${this.lines.slice(-60).join('\n')}`)
      await once(this.#news, 'news', { signal }).catch(() => {})
    }
  }
}

/** Runs `app` as index.js of a scratch folder. `prefix` is a command that Node runs under. */
function launch(t, app, { files, data, args = [], prefix = [], ...options } = {}) {
  const dir = folder(t, { 'index.js': app, ...files }, data)
  return new App(t, [...prefix, process.execPath, 'index.js', ...args], { dir, ...options })
}

/** Runs any command as an app. */
function run(t, command, { dir = folder(t), ...options } = {}) {
  return new App(t, command, { dir, ...options })
}

/** Polls for a state that has no event, and returns the first truthy result. */
async function until(check) {
  for (const deadline = Date.now() + PATIENCE; Date.now() < deadline; await sleep(10)) {
    const result = await check()
    if (result) return result
  }
  throw new Error(`never held: ${check}`)
}

/** A zombie that nobody has reaped yet is not running. */
function isRunning(pid) {
  try {
    return !execFileSync('ps', ['-o', 'stat=', '-p', String(pid)], { encoding: 'utf8' }).startsWith('Z')
  } catch {
    return false
  }
}

module.exports = { ROOT, launch, run, folder, write, certificateFiles, cleanUp, until, isRunning }
