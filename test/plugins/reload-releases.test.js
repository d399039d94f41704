// Which code and which environment a worker gets, in each layout that deploys use.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { readEnvFile } = require('../../dist/kit/env-files')
const { folder, run, write } = require('../support/launch')
const { needs } = require('../support/needs')

const launcher = ({ throng, say }, { reload: settings, dotenv, ...options } = {}) => {
  const { existsSync, readFileSync } = require('node:fs')
  if (dotenv && existsSync(dotenv)) {
    const values = require('node:util').parseEnv(readFileSync(dotenv, 'utf8'))
    for (const [name, value] of Object.entries(values)) process.env[name] ??= value
  }
  const reload = require('thronged/reload').reload({ settle: 0, ...settings })
  throng({
    count: 2,
    worker: './server.js',
    plugins: settings === false ? [] : [reload],
    master(cluster) {
      cluster.on('started', () => say('started'))
      process.on('SIGWINCH', () =>
        reload.now().then(
          () => say('done'),
          (error) => say('done', error.message),
        ),
      )
    },
    ...options,
  })
}

const server = ({ web }, { version, failsIn }) => {
  if (Number(process.env.WORKER_ID) === failsIn) throw new Error('broken')
  globalThis.version = version ?? ['A', 'B', 'C', 'REAL'].map((name) => process.env[name] ?? '-').join()
  web()
}

function steer(app) {
  let reloads = 0
  const newest = async (count) => (await app.listening(count)).at(-1)
  return {
    async reload() {
      app.signal('SIGWINCH')
      return app.line(/^done/, ++reloads)
    },
    /** Kills the newest worker, and resolves to its replacement's version. */
    async crash() {
      const count = app.matching(/^listening/).length
      process.kill((await newest(count)).pid, 'SIGKILL')
      return (await newest(count + 1)).version
    },
    versions: () => app.matching(/^listening/).map((line) => JSON.parse(line.slice(10)).version),
  }
}

const relink = (dir, name) => {
  fs.symlinkSync(name, join(dir, 'next'))
  fs.renameSync(join(dir, 'next'), join(dir, 'current'))
}
const rename = (dir, name) => {
  if (fs.existsSync(join(dir, 'current'))) fs.renameSync(join(dir, 'current'), join(dir, `before-${name}`))
  fs.renameSync(join(dir, name), join(dir, 'current'))
}

const LAYOUTS = {
  "systemd's": { place: relink, cwd: 'current', entry: (dir) => join(dir, 'current/index.js') },
  "a shell's": { place: relink, cwd: 'current', entry: () => 'index.js', pwd: true },
  // Only /proc tells where a folder has been moved to.
  'renamed folders': { place: rename, cwd: 'current', entry: () => 'index.js', skip: needs('proc') },
  'a launcher outside the releases': {
    place: relink,
    cwd: '.',
    entry: () => 'index.js',
    worker: './current/server.js',
  },
}

async function start(t, { place, cwd, entry, pwd, worker = './server.js' }, data) {
  const dir = folder(t, { 'index.js': launcher }, { worker })
  const deploy = (version, failsIn) => {
    write(dir, `${version}/index.js`, launcher, data)
    write(dir, `${version}/server.js`, server, { version, failsIn })
    place(dir, String(version))
  }
  deploy(1)
  const app = run(t, [process.execPath, entry(dir)], { dir, cwd: join(dir, cwd), env: pwd && { PWD: join(dir, cwd) } })
  await app.listening(2)
  return { app, deploy, ...steer(app) }
}

for (const [name, layout] of Object.entries(LAYOUTS)) {
  test(`${name}: a refused release is rolled back and never reforked, and a good one takes over`, {
    skip: layout.skip,
  }, async (t) => {
    const { deploy, reload, crash, versions } = await start(t, layout)
    deploy(2, 1)
    assert.match(await reload(), /\(Error: broken\) before it was ready; every slot is back on /)
    assert.deepEqual(versions(), [1, 1, 2, 1])
    assert.equal(await crash(), 1)
    deploy(3)
    assert.equal(await reload(), 'done')
    assert.deepEqual(versions().slice(-2), [3, 3])
    assert.equal(await crash(), 3)
  })
}

const withPorts = ({ say }, { version, ports, failsIn }) => {
  if (Number(process.env.WORKER_ID) === failsIn) throw new Error('broken')
  for (let opened = 0; opened < ports; opened++) require('node:net').createServer().listen(0, '127.0.0.1')
  say(`version ${version} in slot ${process.env.WORKER_ID}`)
}

for (const ports of [0, 1, 2]) {
  test(`a refused release that has added a port is rolled back to one with ${ports}`, async (t) => {
    const dir = folder(t, {})
    const deploy = (version, data) => {
      write(dir, `${version}/index.js`, launcher, { reload: { timeout: '20s' } })
      write(dir, `${version}/server.js`, withPorts, { version, ...data })
      relink(dir, String(version))
    }
    deploy(1, { ports })
    const app = run(t, [process.execPath, join(dir, 'current/index.js')], { dir, cwd: join(dir, 'current') })
    await app.line(/^started/)
    deploy(2, { ports: ports + 1, failsIn: 1 })
    assert.match(await steer(app).reload(), /\(Error: broken\) before it was ready; every slot is back on /)
    assert.deepEqual(app.matching(/^version/).slice(2), ['version 2 in slot 0', 'version 1 in slot 0'])
  })
}

for (const reload of [false, {}]) {
  test(`once the old release is deleted, a replacement starts from the link, ${reload ? 'with' : 'without'} reload`, async (t) => {
    const { app, deploy, crash } = await start(t, LAYOUTS["a shell's"], { reload })
    deploy(2)
    fs.rmSync(join(app.dir, '1'), { recursive: true })
    assert.equal(await crash(), 2)
  })
}

test('where no link leads on from a deleted release, the log says so', async (t) => {
  const { app, crash } = await start(t, { ...LAYOUTS["a shell's"], pwd: false }, { reload: false })
  fs.rmSync(join(app.dir, '1'), { recursive: true })
  crash().catch(() => {})
  await app.line(/could not be forked \(the folder .*1 has been deleted; restart from the current release/)
})

for (const [way, flags, data] of [
  ['--env-file', ['--env-file', '.env'], {}],
  ['reload({ env })', [], { reload: { env: '.env' } }],
  ['dotenv with reload({ env })', [], { reload: { env: ['.env'] }, dotenv: '.env' }],
  ['dotenv alone', [], { dotenv: '.env' }],
]) {
  test(`${way}: changed, added and removed names follow, but not in an abandoned reload`, async (t) => {
    const dir = folder(t, { 'index.js': launcher, '.env': 'A=1\nB=1\nREAL=real' }, { count: 1, ...data })
    write(dir, 'server.js', server, {})
    const app = run(t, [process.execPath, ...flags, 'index.js'], { dir, env: { REAL: 'real' } })
    const { reload, crash, versions } = steer(app)
    await app.listening()
    app.write('.env', 'A=2\nC=2\nREAL=file')
    assert.equal(await reload(), 'done')
    assert.deepEqual(versions(), ['1,1,-,real', '2,-,2,real'])

    app.write('.env', 'A=secret\nC=secret')
    app.write('server.js', server, { failsIn: 0 })
    assert.match(await reload(), /abandoned/)
    app.write('server.js', server, {})
    assert.equal(await crash(), '2,-,2,real')

    fs.writeFileSync(join(dir, '.env'), 'A=secret\xe9', 'latin1')
    // A file that only the app loads is the app's to judge, as at a cold start.
    if (way === 'dotenv alone') return assert.equal(await reload(), 'done')
    assert.match(await reload(), /abandoned: \S+\.env cannot be read: its text is not UTF-8/)
    assert.doesNotMatch(app.lines.join(), /secret/)
  })
}

test('a file gives the same values however it was saved, or the cause why not', (t) => {
  const path = join(folder(t), '.env')
  const read = (bytes) => readEnvFile(fs.writeFileSync(path, bytes) ?? path)
  const text = 'NAME=Zoë\n# note\nKEY="a\nb"\n'
  const wide = Buffer.from(`\ufeff${text}`, 'utf16le')
  for (const bytes of [
    `\ufeff${text}`,
    text.replaceAll('\n', '\r\n'),
    text.replaceAll('\n', '\r'),
    text.replace('# note', '  '),
    text.replace('# note', '  # note'),
    text.replace('# note', ' \t\n  # OLD=1'),
    wide,
    Buffer.from(wide).swap16(),
  ]) {
    assert.deepEqual(read(bytes), { NAME: 'Zoë', KEY: 'a\nb' })
  }
  assert.throws(() => read(wide.subarray(2)), /without a byte-order mark/)
  assert.throws(() => readEnvFile(`${path}.none`), /\.env\.none cannot be read: it does not exist/)
})

test("the working directory follows a link that only the worker's path goes through", async (t) => {
  const dir = folder(t)
  const saysFolder = ({ web }) => {
    globalThis.version = require('node:path').basename(process.cwd())
    web()
  }
  for (const name of ['one', 'two']) write(dir, `${name}/server.js`, saysFolder)
  write(dir, 'index.js', launcher, { count: 1, worker: join(dir, 'current/server.js') })
  relink(dir, 'one')
  const app = run(t, [process.execPath, join(dir, 'index.js')], { dir, cwd: join(dir, 'one') })
  await app.line('started')
  relink(dir, 'two')
  const { reload, versions } = steer(app)
  assert.equal(await reload(), 'done')
  assert.deepEqual(versions(), ['one', 'two'])
})
