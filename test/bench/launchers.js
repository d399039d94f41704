// Starts the same app under each launcher, in a clean environment.
const { execFile, execFileSync, spawn } = require('node:child_process')
const { EventEmitter, once } = require('node:events')
const fs = require('node:fs')
const { Socket } = require('node:net')
const { tmpdir } = require('node:os')
const { dirname, join } = require('node:path')
const { createInterface } = require('node:readline')
const { promisify } = require('node:util')
const { freePort } = require('../support/client')

const LAUNCHERS = ['thronged', 'command', 'throng', 'recluster', 'pm2', 'Watt', 'bare']
/** A second bare `node:cluster`. It differs from the first by noise alone. */
const CONTROL = 'bare, again'
const ALLOWED_CORES = fs
  .readFileSync('/proc/self/status', 'utf8')
  .match(/^Cpus_allowed_list:(.*)/m)[1]
  .match(/\d+/g)
const CORES = { apps: ALLOWED_CORES[0], clients: ALLOWED_CORES.at(-1) }
const APPS = join(__dirname, 'apps')
const pm2 = (name) => join(__dirname, 'node_modules/pm2/bin', name)
const WATT = join(__dirname, 'node_modules/wattpm/bin/cli.js')
const running = new Set()

process.on('SIGINT', () => process.exit(130)).on('SIGTERM', () => process.exit(143))
process.on('exit', () => {
  for (const app of running) app.destroy()
})

class App {
  /** The pid of each worker that has listened, in order. A thread's has a fraction. */
  pids = []
  #news = new EventEmitter()

  constructor(launcher, port, { workers = 2, app = 'hello', plugins = {}, flags = [], core }) {
    this.launcher = launcher
    this.port = port
    this.dir = fs.mkdtempSync(join(tmpdir(), 'thronged-bench-'))
    const reports = join(this.dir, 'reports')
    execFileSync('mkfifo', [reports])
    this.reports = new Socket({ fd: fs.openSync(reports, 'r+'), writable: false })
    createInterface({ input: this.reports }).on('line', (pid) => this.#news.emit('up', this.pids.push(Number(pid))))
    this.env = {
      PATH: `${dirname(process.execPath)}:/usr/bin:/bin`,
      NODE_ENV: 'production',
      PORT: port,
      WORKERS: workers,
      APP: app,
      PLUGINS: JSON.stringify(plugins),
      REPORTS: reports,
      PM2_HOME: this.dir,
      PM2_DISABLE_VERSION_CHECK: 'true',
      TMPDIR: this.dir,
      ...(launcher === 'Watt' && { THREADS: 'true' }),
    }
    const args = {
      command: [require.resolve('../../dist/cli/main.js'), 'server.js', '--workers', workers, ...flags],
      pm2: [pm2('pm2-runtime'), 'start', 'server.js', '-i', workers],
      Watt: [WATT, 'start'],
      [CONTROL]: ['bare.js'],
    }[launcher] ?? [`${launcher}.js`]
    const cwd = launcher === 'Watt' ? this.#wattProject(workers) : APPS
    const [command, ...rest] = onCore(core, [process.execPath, ...args])
    this.began = performance.now()
    this.master = spawn(command, rest, { cwd, env: this.env, detached: true, stdio: 'ignore' })
    this.exited = once(this.master, 'exit')
    running.add(this)
  }

  #wattProject(workers) {
    const dir = join(this.dir, 'app')
    const runtime = { workers, server: { port: this.port, hostname: '127.0.0.1' } }
    const files = {
      'package.json': JSON.stringify({ name: 'bench', main: 'server.js' }),
      'watt.json': JSON.stringify({ $schema: require('./node_modules/@platformatic/node/schema.json').$id, runtime }),
      'server.js': `require(${JSON.stringify(join(APPS, 'server.js'))})`,
    }
    fs.mkdirSync(dir)
    fs.symlinkSync(join(__dirname, 'node_modules'), join(dir, 'node_modules'))
    for (const [name, text] of Object.entries(files)) fs.writeFileSync(join(dir, name), text)
    return dir
  }

  async listened(count) {
    while (this.pids.length < count) await once(this.#news, 'up', { signal: AbortSignal.timeout(60_000) })
  }

  async reload() {
    const args = { pm2: [pm2('pm2'), 'reload', 'all'], Watt: [WATT, 'restart', this.master.pid] }[this.launcher]
    if (args) await promisify(execFile)(process.execPath, args, { env: this.env })
    else this.master.kill('SIGUSR2')
  }

  get #processes() {
    return [...new Set([this.master.pid, ...this.pids.map(Math.floor)])]
  }

  /** In milliseconds, of every thread of the master and its workers. */
  cpuTime() {
    const threads = this.#processes.flatMap((pid) => fs.readdirSync(`/proc/${pid}/task`))
    return threads.reduce((sum, thread) => sum + cpuTimeOf(thread), 0)
  }

  /** In MB: memory that no file backs, and so no other process shares. */
  anonymousMemory() {
    return this.#processes.reduce((sum, pid) => sum + statusOf(pid, 'RssAnon'), 0) / 1024
  }

  destroy() {
    if (!running.delete(this)) return
    // pm2 puts its workers in groups of their own.
    const children = String(execFileSync('ps', ['-eo', 'pid=,ppid='])).matchAll(
      new RegExp(`(\\d+) +${this.master.pid}$`, 'gm'),
    )
    for (const pid of [-this.master.pid, ...[...children].map((match) => Number(match[1]))]) {
      try {
        process.kill(pid, 'SIGKILL')
      } catch {}
    }
    this.reports.destroy()
    fs.rmSync(this.dir, { recursive: true, force: true })
  }
}

/** A command that runs on that core alone, or on any if there is none. */
function onCore(core, command) {
  return core === undefined ? command : ['taskset', '-c', core, ...command]
}

function statusOf(pid, field) {
  return Number(fs.readFileSync(`/proc/${pid}/status`, 'utf8').match(new RegExp(`^${field}:\\s+(\\d+)`, 'm'))[1])
}

/** In milliseconds, of one thread. A process's id stands for its main thread. */
function cpuTimeOf(pid) {
  return Number(fs.readFileSync(`/proc/${pid}/schedstat`, 'utf8').split(' ')[0]) / 1e6
}

async function start(launcher, options = {}) {
  const app = new App(launcher, await freePort(), options)
  await app.listened(options.workers ?? 2)
  app.startTime = performance.now() - app.began
  return app
}

async function end(app) {
  app.destroy()
  await app.exited
}

/** Resolves to what `measure` makes of a freshly started app. */
async function using(launcher, options, measure) {
  const app = await start(launcher, options)
  try {
    return await measure(app)
  } finally {
    await end(app)
  }
}

module.exports = { LAUNCHERS, CONTROL, CORES, APPS, onCore, start, end, using, statusOf, cpuTimeOf }
