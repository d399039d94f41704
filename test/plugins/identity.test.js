const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const { test } = require('node:test')
const { folder, launch, run } = require('../support/launch')
const { needs } = require('../support/needs')

const skip = needs('root', 'setuid')
const sh = (...command) => execFileSync(command[0], command.slice(1), { encoding: 'utf8' }).trim()

const identified = ({ throng, web, say }, { port = 0, ...options }) => {
  const plugins = [require('thronged/identity').identity(options), require('thronged/heartbeat').heartbeat()]
  throng({
    count: 1,
    plugins,
    worker() {
      say('ids', JSON.stringify([process.getuid(), process.geteuid(), process.getgid(), process.getgroups()]))
      web({ port, host: '127.0.0.1' })
    },
  })
}

test('ps shows the titles', async (t) => {
  const app = launch(t, identified, { data: { name: 'demo' } })
  const [{ pid }] = await app.listening()
  const titles = [app.pid, pid].map((one) => sh('ps', '-o', 'args=', '-p', String(one)))
  assert.deepEqual(titles, ['demo: master', 'demo: worker 0'])
})

// In a network namespace of its own, so that port 80 is free and nobody else's.
const ownNetwork = needs('root', 'setuid', 'networkNamespace', 'ip', 'setpriv')
test('a worker gives up root and its groups, and still listens on port 80', { skip: ownNetwork }, async (t) => {
  const app = launch(t, identified, {
    data: { user: 'nobody', port: 80 },
    prefix: ['unshare', '-n', 'sh', '-c', 'ip link set lo up && exec setpriv --groups 4,5 "$@"', 'sh'],
  })
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(sh('id', flag, 'nobody')))
  assert.deepEqual(await app.json('ids'), [uid, uid, gid, [gid]])
  assert.equal((await app.listening())[0].port, 80)
  assert.equal(await app.stop(), 0)
})

test('numeric ids need no entry', { skip }, async (t) => {
  const app = launch(t, identified, { data: { user: ' 54321', group: 54_322 } })
  assert.deepEqual(await app.json('ids'), [54_321, 54_321, 54_322, [54_322]])
})

for (const [data, message] of [
  [{ user: 'no-such-user' }, /identity user must be a user of this machine.* but is 'no-such-user'/],
  [{ user: 'nobody', group: 'no-such-group' }, /identity group must be a group of this machine/],
  [{ user: 54_321 }, /a numeric id together with group/],
]) {
  test(`${JSON.stringify(data)} is an error at start`, { skip }, async (t) => {
    const app = launch(t, identified, { data })
    assert.equal(await app.exitCode, 1)
    assert.match(app.stderr, message)
    assert.deepEqual(app.matching(/^ids/), [])
  })
}

test('a master that is not root is an error at start', { skip: needs('setuid') }, async (t) => {
  const app = launch(t, ({ throng, say }) => {
    const dropRoot = { name: 'drop', master: () => process.getuid() === 0 && process.setuid(54_321) }
    throng({
      plugins: [dropRoot, require('thronged/identity').identity({ user: 'nobody' })],
      worker: () => say('worker'),
    })
  })
  assert.equal(await app.exitCode, 1)
  assert.match(app.stderr, /only when the master is root/)
})

test('a user that is written wrongly never leaves the workers as root', {
  skip,
}, async (t) => {
  for (const options of [
    { user: '' },
    { user: 'nobody:nogroup' },
    { user: -1 },
    { user: true },
    { uid: 1 },
    { user: '$USER' },
  ]) {
    const app = launch(
      t,
      ({ throng, say }, options) =>
        throng({ plugins: [require('thronged/identity').identity(options)], worker: () => say('ran') }),
      { data: options },
    )
    assert.deepEqual([options, await app.exitCode, app.matching(/^ran/)], [options, 1, []])
  }
})

test('a reload that would give the workers root back is abandoned', { skip }, async (t) => {
  const main = ({ throng, web, say }) => {
    const { APP_USER: user, APP_GROUP: group, UNLISTED } = process.env
    const identity = UNLISTED ? [] : [require('thronged/identity').identity({ user, group })]
    const plugins = [require('thronged/reload').reload({ settle: 0 }), ...identity]
    throng({
      count: 1,
      execArgv: ['--env-file=.env'],
      logLevel: 'info',
      plugins,
      worker() {
        say('ids', process.getuid(), process.getgid())
        web()
      },
    })
  }
  const dir = folder(t, { 'index.js': main, '.env': 'APP_USER=54321\nAPP_GROUP=54321' })
  const app = run(t, [process.execPath, '--env-file=.env', 'index.js'], { dir })
  await app.line('is ready')
  const cases = [
    ['', /keep root's user.*restart/],
    ['APP_USER=root', /keep root's user.*restart/],
    ['APP_USER=54321\nAPP_GROUP=0', /keep root's group.*restart/],
    ['UNLISTED=1', /does not list identity\(\).*restart/],
  ]
  for (const [at, [text, reason]] of cases.entries()) {
    app.write('.env', text)
    app.signal('SIGUSR2')
    assert.match(await app.line('reload abandoned', at + 1), reason)
  }
  app.write('.env', 'APP_USER=54322\nAPP_GROUP=54321')
  app.signal('SIGUSR2')
  await app.line('reloaded')
  await app.listening(2)
  assert.deepEqual(app.matching(/^ids/), ['ids 54321 54321', 'ids 54322 54321'])
})

test('a user that is undefined from the start gets a warning', { skip }, async (t) => {
  const app = launch(t, ({ throng, web }) =>
    throng({ count: 1, plugins: [require('thronged/identity').identity({ user: undefined })], worker: () => web() }),
  )
  await app.line('identity user is not set, so the workers stay root')
})
