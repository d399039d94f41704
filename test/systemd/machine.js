// A Debian machine with systemd as PID 1, in namespaces and a cgroup of its own. Its only network is its own loopback.
const { execFileSync } = require('node:child_process')
const fs = require('node:fs')
const { join } = require('node:path')
const { cleanUp, folder, run, until } = require('../support/launch')
const { needs, ownCgroup } = require('../support/needs')

/** Made on first use, in about a minute. Delete it to get Debian's updates. */
const DEBIAN = '/var/cache/thronged-test/trixie'
const PACKAGES = 'systemd,dbus,nginx,curl,libstdc++6,libatomic1'
const NAMESPACES = ['--mount', '--pid', '--net', '--uts', '--ipc', '--cgroup']
const PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin'

/** Why no machine can be booted here, or false. */
function whyNoMachine() {
  return (
    needs('linux', 'root', 'allNamespaces', 'pidNamespace', 'cgroup2', 'overlayfs') ||
    (!fs.existsSync(DEBIAN) && needs('debootstrap'))
  )
}

function installDebian() {
  const partial = `${DEBIAN}.partial`
  fs.rmSync(partial, { recursive: true, force: true })
  fs.mkdirSync(partial, { recursive: true })
  // In namespaces too, so that an interrupted debootstrap leaves no mount or process.
  const debootstrap = ['debootstrap', '--variant=minbase', `--include=${PACKAGES}`, 'trixie', partial]
  execFileSync('unshare', ['--mount', '--pid', '--fork', '--kill-child', ...debootstrap])
  fs.renameSync(partial, DEBIAN)
}

function removeCgroup(path) {
  for (const entry of fs.readdirSync(path, { withFileTypes: true }))
    if (entry.isDirectory()) removeCgroup(join(path, entry.name))
  fs.rmdirSync(path)
}

/** Resolves when the machine has booted. It is gone when the test ends. */
async function boot(t) {
  if (!fs.existsSync(DEBIAN)) installDebian()
  const dir = folder(t)
  const [scratch, home] = ['scratch', 'home'].map((name) => fs.mkdirSync(join(dir, name), { recursive: true }))
  const cgroup = fs.mkdtempSync(join(ownCgroup(), 'thronged-test-'))
  cleanUp(t, async () => {
    await until(() => fs.readFileSync(join(cgroup, 'cgroup.events'), 'utf8').includes('populated 0'))
    removeCgroup(cgroup)
  })
  // systemd manages the cgroup that it finds itself in, so it gets an empty one.
  const inCgroup = ['sh', '-c', 'echo $$ > "$0/cgroup.procs" && exec "$@"', cgroup]
  // The machine ends with this process, even if that is killed.
  const withParent = ['setpriv', '--pdeathsig', 'KILL']
  const script = ['sh', join(__dirname, 'boot.sh'), DEBIAN, scratch, home, process.execPath]
  const unshare = run(t, [...inCgroup, ...withParent, 'unshare', ...NAMESPACES, '--fork', '--kill-child', ...script], {
    dir,
  })
  const pid = await until(() => {
    if (unshare.child.exitCode !== null) throw new Error(`the machine did not boot: ${unshare.stderr}`)
    const child = fs.readFileSync(`/proc/${unshare.pid}/task/${unshare.pid}/children`, 'utf8').trim()
    return (
      child &&
      fs.existsSync(`/proc/${child}/root/run/systemd/private`) &&
      fs.readFileSync(`/proc/${child}/comm`, 'utf8') === 'systemd\n' &&
      child
    )
  })

  const machine = {
    /** The folder, outside the machine, that is its /root. */
    home,
    /** Runs a script as root, and stops at the first command that fails. */
    async sh(script, cwd = '/') {
      const shell = ['env', '-i', `PATH=${PATH}`, 'HOME=/root', 'sh', '-ec', `cd ${cwd}\n${script}`]
      const call = run(t, ['nsenter', '--target', pid, ...NAMESPACES, ...shell], { dir })
      return { code: await call.exitCode, text: call.lines.join('\n') }
    },
    /** Runs a command from outside the machine on its network. */
    runOnNetwork: (command) => run(t, ['nsenter', '--target', pid, '--net', ...command], { dir }),
  }
  await machine.sh('systemctl is-system-running --wait')
  return machine
}

module.exports = { boot, whyNoMachine }
