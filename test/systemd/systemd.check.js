// Follows docs/systemd.md, from its text, on a machine that has just booted.
const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const fs = require('node:fs')
const { cpus } = require('node:os')
const { join } = require('node:path')
const { test } = require('node:test')
const { ROOT } = require('../support/launch')
const { stepsOf } = require('../support/manual')
const { boot, whyNoMachine } = require('./machine')

const CLIENTS = 3
const BROKEN = "require('pg-pool')"
const CRASHES_LATE = `server.on('request', ({ method }) => method === 'POST' && setTimeout(() => { throw new Error('a late bug') }, 2000))`

test('the manual, on a real systemd', { skip: whyNoMachine() }, async (t) => {
  const machine = await boot(t)
  const project = join(machine.home, 'app')
  fs.mkdirSync(project)
  execFileSync('npm', ['pack', '--ignore-scripts', '--pack-destination', project], { cwd: ROOT, stdio: 'pipe' })

  const sh = (script) => machine.sh(script, '/root/app')
  async function succeeds(script) {
    const { code, text } = await sh(script)
    if (code !== 0) assert.fail(`${script}\nexited ${code}:\n${text}\n${(await sh('journalctl -n 40 -u app')).text}`)
    return text
  }

  /** Resolves to what the section's commands printed. */
  async function follow(heading) {
    let printed = ''
    for (const { path, content, script } of stepsOf('systemd.md', heading)) {
      if (path) await succeeds(`cat > ${path} <<'END_OF_FILE'\n${content}END_OF_FILE`)
      // The machine cannot reach the registry.
      else if (script.startsWith('npm ')) execFileSync('sh', ['-ec', script], { cwd: project, stdio: 'pipe' })
      else printed += await succeeds(script)
    }
    return printed
  }

  const deployWith = (line) =>
    sh(`cp -a . ../bad && cat >> ../bad/server.js <<'END'\n${line}\nEND
      tar -czf ../bad.tar.gz -C ../bad . && rm -r ../bad
      deploy.sh ../bad.tar.gz`)

  /** Resolves to the result of `action`, and to what came of the requests meanwhile. */
  async function underLoad(t, action) {
    const clients = machine.runOnNetwork([process.execPath, join(__dirname, 'clients.js')])
    await clients.line('flowing')
    const result = await action().finally(() => clients.signal('SIGTERM'))
    const { failures, answered, version } = await clients.json('result')
    t.diagnostic(`${failures.length} of ${answered + failures.length} requests were lost`)
    return { result, failures, version }
  }

  // Each step builds on the one before, so none runs after a failure.
  let hasFailed = false
  const step = (name, action) =>
    t.test(name, { skip: hasFailed && 'an earlier step failed' }, async (t) => {
      hasFailed = true
      await action(t)
      hasFailed = false
    })

  const link = () => succeeds('readlink /srv/app/current')
  async function assertLinkServes() {
    const { workers } = JSON.parse(
      await succeeds('cd /srv/app/current; node_modules/.bin/throngctl status --json 2>&-'),
    )
    const releases = new Set(workers.filter(({ state }) => state === 'ready').map(({ release }) => release))
    assert.deepEqual([...releases], [await link()])
  }

  await step('the unit is enabled', async (t) => {
    assert.equal(await succeeds('cat /proc/1/comm'), 'systemd')
    t.diagnostic(await succeeds('systemctl --version | head -n 1'))
    for (const heading of ['1.', '2.', '3.']) await follow(heading)
    assert.equal(await succeeds('systemctl is-enabled app'), 'enabled')
  })

  await step('a first start that fails says so, and leaves no link and no unit that keeps trying', async () => {
    await succeeds('install node_modules/thronged/examples/deploy/deploy.sh /usr/local/bin/')
    const { code, text } = await deployWith(BROKEN)
    assert.equal(code, 1, text)
    assert.match(await succeeds('journalctl -u app'), /Cannot find module 'pg-pool'/)
    assert.match((await sh('systemctl is-active app')).text, /^(inactive|failed)$/)
    await succeeds('test ! -L /srv/app/current')
  })

  await step('the first deploy starts the app, which answers at once', async () => {
    assert.match(await follow('4.'), /"version":"one"/)
    await assertLinkServes()
    assert.match(await succeeds('ls /run/app/thronged-*'), /^\d+-\w+\.sock$/)
  })

  await step('a good deploy loses nothing', async (t) => {
    const { result, failures, version } = await underLoad(t, () => follow('5.'))
    assert.match(result, /^reloaded$.*"version":"two"/ms)
    assert.deepEqual([failures, version], [[], 'two'])
    await assertLinkServes()
    assert.match(await follow('6.'), /^last reload: .* reloaded$/m)
  })

  await step('a broken deploy fails, and loses nothing', async (t) => {
    const good = await link()
    const { result, failures, version } = await underLoad(t, () => deployWith(BROKEN))
    assert.match(result.text, /Cannot find module 'pg-pool'/)
    assert.deepEqual([result.code, failures, version, await link()], [1, [], 'two', good])
    await assertLinkServes()
  })

  await step('a deploy that crashes late fails, and loses only what the crashing workers held', async (t) => {
    const good = await link()
    const { result, failures } = await underLoad(t, () => deployWith(CRASHES_LATE))
    assert.match(result.text, /reload abandoned: .*a late bug/)
    assert.deepEqual([result.code, await link()], [1, good])
    await assertLinkServes()
    const crashes = Number(await succeeds("journalctl -u app -o cat | grep -c '^Error: a late bug'"))
    // nginx has a process for each CPU, and each keeps up to one connection for each client.
    const held = crashes * CLIENTS * cpus().length
    assert.ok(failures.length <= held, `${crashes} crashes: ${failures}`)
    // A request that no worker held would have failed to connect, or timed out.
    assert.doesNotMatch(await succeeds('cat /var/log/nginx/error.log'), /while connecting|timed out/)
  })

  await step('systemctl reload fails when the reload does', async (t) => {
    const { result, failures } = await underLoad(t, async () => {
      await succeeds(`cp /srv/app/current/server.js /root/kept.js; echo "${BROKEN}" >> /srv/app/current/server.js`)
      const broken = await sh('systemctl reload app')
      await succeeds('cp /root/kept.js /srv/app/current/server.js')
      return [broken.code, (await sh('systemctl reload app')).code]
    })
    assert.deepEqual([result, failures], [[1, 0], []])
  })

  await step("a deploy works after the master's own release has been pruned", async (t) => {
    const deploy = 'tar -czf ../release.tar.gz .; KEEP=1 deploy.sh ../release.tar.gz'
    const { failures } = await underLoad(t, () => succeeds(deploy))
    assert.deepEqual([failures, await succeeds('ls /srv/app/releases | wc -l')], [[], '2'])
    assert.match(await succeeds('readlink /proc/$(systemctl show -p MainPID --value app)/cwd'), /\(deleted\)$/)
    await assertLinkServes()
  })

  await step('with the socket unit, a restart loses nothing', async (t) => {
    await follow('Restart with')
    const mainPid = () => succeeds('systemctl show -p MainPID --value app')
    const before = await mainPid()
    const { failures } = await underLoad(t, () => succeeds('systemctl restart app'))
    assert.deepEqual(failures, [])
    assert.notEqual(await mainPid(), before)
    await succeeds('systemctl stop app.socket app')
    assert.equal(await succeeds('systemctl show -p Result --value app'), 'success')
  })
})
