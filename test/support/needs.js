// What a test may need that not every machine has. `npm test` counts the skipped tests by the reasons given here.
const { spawnSync } = require('node:child_process')
const fs = require('node:fs')
const { join } = require('node:path')
const { ROOT } = require('./launch')

function succeeds(command, ...args) {
  return spawnSync(command, args, { cwd: ROOT, stdio: 'ignore' }).status === 0
}

/** In a process of its own, since a test's options cannot wait for a `listen()`. */
function canListen(options) {
  const script = `require('node:net').createServer().listen(${JSON.stringify({ port: 0, ...options })}, process.exit)`
  return succeeds(process.execPath, '-e', script)
}

/** This process's cgroup in the version 2 hierarchy, if that is mounted. */
function ownCgroup() {
  const mount = /^\S+ (\S+) cgroup2 rw/m.exec(fs.readFileSync('/proc/mounts', 'utf8'))?.[1]
  return mount && join(mount, /^0::(.*)/m.exec(fs.readFileSync('/proc/self/cgroup', 'utf8'))[1])
}

const hasProc = () => fs.existsSync('/proc/self/status')
const unshare = (flags) => () => succeeds('unshare', ...flags.split(' '))
const program = (name, ...args) => [name, () => succeeds(name, ...args)]

/** For each name, what a reason calls it, and how to tell whether this machine has it. */
const NEEDS = {
  root: ['root', () => process.getuid() === 0],
  // A Node 20 that uses the system's libuv refuses it, even to root.
  setuid: ['a Node that allows setuid', () => succeeds(process.execPath, '-e', 'process.setuid(process.getuid())')],
  linux: ['Linux', () => process.platform === 'linux'],
  proc: ['/proc', hasProc],
  shm: ['/dev/shm', () => succeeds('test', '-w', '/dev/shm')],
  cgroup2: ['a writable cgroup2 hierarchy', () => hasProc() && succeeds('test', '-w', ownCgroup() ?? '')],
  overlayfs: ['overlayfs', () => succeeds('grep', '-w', 'overlay', '/proc/filesystems')],
  descriptors: ['16,000 descriptors', () => succeeds('sh', '-c', 'ulimit -n 16000')],
  node22: ['Node 22', () => Number.parseInt(process.versions.node, 10) >= 22],

  ipv6: ['IPv6', () => canListen({ host: '::1' })],
  // Linux has all of 127.0.0.0/8 on loopback, and macOS only 127.0.0.1.
  loopbackAddresses: ['more loopback addresses', () => canListen({ host: '127.0.0.99' })],
  // On macOS, a Node that knows this option refuses it.
  reusePort: ['reusePort', () => canListen({ host: '127.0.0.1', reusePort: true })],
  registry: ["npm's registry", () => succeeds('npm', 'view', 'ms', 'version', '--prefer-offline', '--fetch-retries=0')],

  mountNamespace: ['a mount namespace', unshare('--mount mount -t tmpfs none /sys/fs/cgroup')],
  networkNamespace: ['a network namespace', unshare('--net true')],
  pidNamespace: ['a PID namespace', unshare('--pid --fork --mount-proc true')],
  allNamespaces: ['every kind of namespace', unshare('--mount --pid --net --uts --ipc --cgroup --fork true')],

  // Back to the first release. The folder is checked first, since git opens a dialog on a Mac with no developer tools.
  history: [
    "git's history",
    () => fs.existsSync(join(ROOT, '.git')) && succeeds('git', 'rev-parse', '--verify', 'b34a36b^{commit}'),
  ],
  busybox: program('busybox', 'true'),
  debootstrap: program('debootstrap', '--version'),
  git: program('git', '--version'),
  haproxy: program('haproxy', '-v'),
  ip: program('ip', '-V'),
  prlimit: program('prlimit', '--version'),
  promtool: program('promtool', '--version'),
  redis: program('redis-server', '--version'),
  script: ["util-linux's script", () => succeeds('script', '--version')],
  setpriv: program('setpriv', '--version'),
  setsid: program('setsid', 'true'),
  ss: program('ss', '-V'),
  systemd: ['systemd', () => ['socket-activate', 'analyze'].every((tool) => succeeds(`systemd-${tool}`, '--version'))],
  wine: program('wine', '--version'),
}

const answers = new Map()

function has(name) {
  if (!answers.has(name)) answers.set(name, NEEDS[name][1]())
  return answers.get(name)
}

/** A `skip` option: the reason, such as 'needs haproxy', for the first of `names` that is missing, or else false. */
function needs(...names) {
  for (const name of names) {
    if (!Object.hasOwn(NEEDS, name)) throw new Error(`needs() does not know '${name}'; add it to test/support/needs.js`)
  }
  const missing = names.find((name) => !has(name))
  return missing !== undefined && `needs ${NEEDS[missing][0]}`
}

module.exports = { needs, ownCgroup }
