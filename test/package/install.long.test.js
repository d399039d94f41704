// Packs a copy of the checkout, so that building it does not disturb the tests that run beside these.
const assert = require('node:assert/strict')
const { execFileSync, spawnSync } = require('node:child_process')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { ROOT, folder, run, write } = require('../support/launch')
const { needs } = require('../support/needs')

const manifest = require('../../package.json')

function sh(cwd, command, ...args) {
  try {
    return execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe' })
  } catch (error) {
    throw new Error(`${command} ${args.join(' ')} failed:\n${error.stdout}${error.stderr}`)
  }
}

const tool = (name) => join(ROOT, 'node_modules/.bin', name)

function emptyFolder(t) {
  const dir = folder(t)
  fs.rmSync(join(dir, 'node_modules'), { recursive: true })
  return dir
}

function checkout(t) {
  const dir = emptyFolder(t)
  for (const name of [
    'src',
    'package.json',
    'package-lock.json',
    'tsconfig.json',
    '.build.js',
    'LICENSE',
    '.gitignore',
  ]) {
    fs.cpSync(join(ROOT, name), join(dir, name), { recursive: true })
  }
  return dir
}

function install(t, spec, ...flags) {
  const dir = emptyFolder(t)
  write(dir, 'package.json', '{ "private": true }')
  sh(dir, 'npm', 'install', '--prefer-offline', '--no-audit', ...flags, spec)
  return dir
}

function compile(dir, file, ...flags) {
  sh(dir, tool('tsc'), '--strict', '--module', 'node20', ...flags, file)
}

async function assertRuns(t, dir, name) {
  const call =
    "throng({ count: 1, lifetime: 0, worker: (id, disconnect) => { console.log('worker', id); disconnect() } })"
  write(dir, 'common.cjs', `const throng = require('${name}')\n${call}`)
  write(dir, 'module.mjs', `import throng from '${name}'\n${call}`)
  write(dir, 'typed.ts', `import throng from '${name}'\n${call}`)
  write(dir, 'named.mts', `import { getSelf, throng } from '${name}'\ngetSelf.name.trim()\n${call}`)
  for (const file of ['typed.ts', 'named.mts']) compile(dir, file)
  for (const file of ['common.cjs', 'module.mjs', 'typed.js', 'named.mjs']) {
    const app = run(t, [process.execPath, file], { dir, env: { NODE_PATH: '' } })
    assert.equal(await app.exitCode, 0)
    assert.deepEqual(app.lines, ['worker 1'])
  }
}

const THRONG_TYPES = `import throng = require('throng')
const worker: throng.WorkerCallback = (id, disconnect) => { id.toFixed(); disconnect() }
const master: throng.MasterCallback = () => {}
const count: throng.WorkerCount = '3'
const options: throng.Options = { start: worker, master, workers: count, grace: undefined, signals: ['SIGTERM'] }
const results: Promise<void>[] = [throng(worker), throng(count, worker), throng(options), throng((id) => id + 1)]
throng({ worker: async (id: number) => {}, count: 2, lifetime: Infinity }).then(() => results)
worker(1, master)
`

/** As @types/throng allowed up to 5.0.2. */
const OLDER_TYPES = `import throng, { ProcessCallback } from 'throng'
const worker: ProcessCallback = (id) => id.toFixed()
const master: ProcessCallback = async () => {}
const options: throng.Options = { master, worker }
throng(options).then(() => [throng(worker), throng(2, worker), throng({ master, start: worker }), worker(1)])
`

test('the runtime dependencies are exactly ms and signal-exit', () => {
  assert.deepEqual(Object.keys(manifest.dependencies), ['ms', 'signal-exit'])
})

test('the packed tarball', { skip: needs('registry') }, async (t) => {
  const source = checkout(t)
  fs.symlinkSync(join(ROOT, 'node_modules'), join(source, 'node_modules'))
  sh(source, 'npm', 'pack')
  const tarball = join(source, `thronged-${manifest.version}.tgz`)

  await t.test('is clean for publint and attw', () => {
    assert.match(sh(source, tool('publint'), '--strict', tarball), /All good/)
    assert.match(sh(source, tool('attw'), tarball), /No problems found/)
  })

  await t.test('runs from CommonJS, an ES module and TypeScript', async (t) => {
    const dir = install(t, tarball)
    assert.deepEqual(
      fs.readdirSync(join(dir, 'node_modules')).filter((name) => !name.startsWith('.')),
      ['ms', 'signal-exit', 'thronged'],
    )
    await assertRuns(t, dir, 'thronged')
  })

  // npm runs `preprepare` in a clone, and so for a git URL, but unlike `prepare` it is no install script of a dependency.
  await t.test('has no install script, for npm to warn of, to refuse, or to run in its unpacked folder', (t) => {
    install(t, tarball, '--strict-allow-scripts')
    const dir = emptyFolder(t)
    write(dir, 'package.json', '{ "private": true }')
    const { stdout, stderr } = spawnSync('npm', ['install', '--prefer-offline', tarball], {
      cwd: dir,
      encoding: 'utf8',
    })
    assert.match(stdout, /added 3 packages/)
    assert.doesNotMatch(stdout + stderr, /script/i)
    // Outside the project, since npm would install the development dependencies of a folder inside it.
    const unpacked = emptyFolder(t)
    sh(unpacked, 'tar', '-xzf', tarball)
    assert.ok(fs.existsSync(join(install(t, join(unpacked, 'package')), 'node_modules/thronged/dist/index.js')))
  })

  await t.test('holds no code that nothing loads, and its stack traces name its functions', async (t) => {
    const dir = install(t, tarball)
    const packed = fs.readdirSync(join(dir, 'node_modules/thronged/dist'), { recursive: true })
    assert.deepEqual(
      packed.filter((file) => /\.map$|^launcher.worker|^traffic.worker|heartbeat.thread/.test(file)),
      [],
    )
    const names = Object.keys(manifest.exports).map((path) => join('thronged', path))
    write(
      dir,
      'index.js',
      `${JSON.stringify(names)}.forEach(require); require('thronged')({ worker() {}, grace: 'x' })`,
    )
    const app = run(t, [process.execPath, 'index.js'], { dir, env: { NODE_PATH: '' } })
    await app.line(/^ +at readOptions \(.*thronged.dist.index\.js/)
  })

  await t.test('stands in for throng and its types under an alias', async (t) => {
    const dir = install(t, `throng@file:${tarball}`)
    await assertRuns(t, dir, 'throng')
    const peer = emptyFolder(t)
    fs.cpSync(join(ROOT, 'node_modules/@types/throng'), join(peer, 'node_modules/@types/throng'), { recursive: true })
    for (const project of [peer, dir]) {
      write(project, 'types.ts', THRONG_TYPES)
      compile(project, 'types.ts', '--noEmit', '--exactOptionalPropertyTypes')
    }
    write(dir, 'older.ts', OLDER_TYPES)
    compile(dir, 'older.ts', '--noEmit')
  })
})

test('an install from a git URL builds and runs', { skip: needs('git', 'registry') }, async (t) => {
  const source = checkout(t)
  sh(source, 'git', 'init')
  sh(source, 'git', 'add', '.')
  sh(source, 'git', '-c', 'user.name=test', '-c', 'user.email=test@example.com', 'commit', '-m', 'A copy')
  await assertRuns(t, install(t, `git+file://${source}`), 'thronged')
})

test('without the development dependencies, the build says what to run', (t) => {
  assert.throws(() => sh(checkout(t), process.execPath, '.build.js'), /cannot be built: .* run `npm ci`/)
})
