// After a reload, a worker has the variables that it has after a cold start with the same files.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { reloaded, start } = require('../support/env-app')
const { folder, run } = require('../support/launch')
const { needs } = require('../support/needs')

/** Has /proc, and perhaps `ps` too, tell nothing. */
const hide = (ps) => `const fs = require('node:fs'), { readFileSync } = fs
  fs.readFileSync = (path, ...rest) => readFileSync(String(path).startsWith('/proc/') ? '/nowhere' : path, ...rest)
  ${ps ? "require('node:child_process').execFileSync = () => ''" : ''}`

const DOTENV = "require('dotenv').config({ quiet: true })"
/** Keeps workers from being watched, as in a bundle or under --permission. */
const NO_PRELOAD = 'if (isPrimary) process.permission = {}'
const latin1 = (text) => Buffer.from(text, 'latin1')

/** Each file is given before and after the deploy. `expected` shows that the control itself loaded them. */
const CASES = {
  'dotenv, with values that Node parses otherwise': {
    top: DOTENV,
    files: {
      '.env': [
        latin1('V_JSON={"a": "b"}\nV_QUOTES="say "one""\nV_BYTE=caf\xe9 1\nV_GONE=1 # note\nV_KEY="a\nb"'),
        latin1('V_JSON={"a": "c"}\nV_QUOTES="say "two""\nV_BYTE=caf\xe9 2\nV_NEW=2\nV_KEY="a\nc"'),
      ],
    },
    expected: { V_JSON: '{"a": "c"}', V_GONE: undefined },
  },
  'dotenv, with a file of any name': {
    top: "require('dotenv').config({ path: 'config/live', quiet: true })",
    files: { 'config/live': ['V_EARLY=1', 'V_EARLY=2'], '.env': ['V_EARLY=1\nV_STRAY=1', 'V_EARLY=3\nV_STRAY=1'] },
    expected: { early: '2', V_STRAY: undefined },
  },
  'dotenv, by --require': {
    flags: ['-r', 'dotenv/config'],
    files: { '.env': ['V_A=1', 'V_A=2'] },
    expected: { V_A: '2' },
  },
  'dotenv, by NODE_OPTIONS': {
    env: { NODE_OPTIONS: '-r dotenv/config', DOTENV_CONFIG_PATH: '.env.production' },
    top: 'process.env.V_OPTIONS = process.env.NODE_OPTIONS',
    files: { '.env.production': ['V_A=1\nV_B=1', 'V_A=2'] },
    expected: { V_A: '2', V_B: undefined, V_OPTIONS: '-r dotenv/config' },
  },
  'dotenv-expand': {
    top: `require('dotenv-expand').expand(${DOTENV})`,
    files: { '.env': ['V_HOST=one\nV_URL=db://$V_HOST', 'V_HOST=two\nV_URL=db://$V_HOST'] },
    expected: { V_URL: 'db://two' },
  },
  'dotenv-flow': {
    top: "require('dotenv-flow').config({ node_env: 'production' })",
    files: { '.env': ['V_A=1\nV_B=1', 'V_A=2\nV_B=2'], '.env.production': ['V_A=3', 'V_B=4'] },
    expected: { V_A: '2', V_B: '4' },
  },
  'dotenv, and an example file that still has a removed name': {
    top: `${DOTENV}; require('node:fs').readFileSync('.env.example')`,
    files: { '.env': ['V_A=1\nV_B=1', 'V_A=2'], '.env.example': ['V_A=\nV_B=', 'V_A=\nV_B='] },
    expected: { V_A: '2', V_B: undefined },
  },
  'process.loadEnvFile': {
    top: 'process.loadEnvFile()',
    files: { '.env': ['V_A=1\nV_B=1', 'V_A=2'] },
    expected: { V_A: '2' },
  },
  'a .env that nothing loads': {
    top: "process.env.V_POOL ??= '5'",
    files: { '.env': ['V_POOL=5', 'V_POOL=9\nV_SKIP_LOGIN=1'] },
    expected: { V_POOL: '5', V_SKIP_LOGIN: undefined },
    mayWarn: true,
  },
  'dotenv in the master alone, and .env named in env': {
    top: `if (isPrimary) ${DOTENV}`,
    options: { env: '.env' },
    files: { '.env': ['V_EARLY=1\nV_GONE=1', 'V_EARLY=2'] },
    expected: { early: '2', V_GONE: undefined },
  },
  'dotenv in the master alone': {
    top: `if (isPrimary) ${DOTENV}`,
    env: { V_REAL: 'real' },
    files: { '.env': ['V_EARLY=1\nV_GONE=1\nV_REAL=real', 'V_EARLY=2\nV_JSON={"a": "é"}\nV_REAL=file'] },
    expected: { early: '2', V_GONE: undefined, V_JSON: '{"a": "é"}', V_REAL: 'real' },
  },
  "dotenv in the master's function": {
    master: `${DOTENV}; process.env.V_B = 'vault'`,
    files: { '.env': ['V_A=1\nV_B=file', 'V_A=2\nV_B=file'] },
    expected: { V_A: '2', V_B: 'vault' },
  },
  'what the master sets over the file': {
    top: `${DOTENV}; if (isPrimary) process.env.V_EARLY = 'top'`,
    master: "process.env.V_B = 'vault'",
    files: { '.env': ['V_A=1\nV_EARLY=file\nV_B=$V_A', 'V_A=2\nV_EARLY=file\nV_B=$V_A'] },
    expected: { V_A: '2', early: 'top', V_B: 'vault' },
  },
  'dotenv, and .env named in env too': {
    top: DOTENV,
    options: { env: '.env' },
    files: { '.env': ['V_A=1\nV_QUOTES="say "one""', 'V_A=2\nV_QUOTES="say "two""'] },
    expected: { V_A: '2', V_QUOTES: 'say "two"' },
  },
  'a file named in env wins over .env': {
    top: DOTENV,
    options: { env: 'named' },
    files: { '.env': ['V_A=1\nV_B=1', 'V_A=2\nV_B=2'], named: ['V_A=3', 'V_A=4'] },
    expected: { V_A: '4', V_B: '2' },
  },
}
for (const name of [
  'dotenv, with values that Node parses otherwise',
  'dotenv, by --require',
  'dotenv-expand',
  'process.loadEnvFile',
  'a .env that nothing loads',
  "dotenv in the master's function",
  'what the master sets over the file',
]) {
  CASES[`${name}, in workers that cannot be watched`] = {
    ...CASES[name],
    top: `${NO_PRELOAD}\n${CASES[name].top ?? ''}`,
  }
}
for (const [name, top] of Object.entries({ '/proc': '', ps: hide(false), neither: hide(true) })) {
  CASES[`a real variable that the file repeats, known from ${name}`] = {
    skip: name === '/proc' && needs('proc'),
    top: `${top}\n${DOTENV}`,
    env: { V_REAL: 'real' },
    files: { '.env': ['V_A=1\nV_REAL=real', 'V_A=2\nV_REAL=file'] },
    expected: { V_A: '2', V_REAL: 'real' },
  }
}

for (const [name, { expected, mayWarn, skip, ...setup }] of Object.entries(CASES)) {
  test(`as after a cold start: ${name}`, { skip }, async (t) => {
    const { deploy, launch } = start(t, setup)
    const app = launch()
    await app.json('env')
    deploy(1)
    const [warm, cold] = await Promise.all([reloaded(app), launch().json('env')])
    assert.deepEqual(warm, cold)
    if (!mayWarn) assert.deepEqual(app.matching('the new code serves, but'), [])
    assert.deepEqual(Object.fromEntries(Object.keys(expected).map((key) => [key, cold[key]])), expected)
  })
}

test('a secret that the master made up, and a file that it alone loaded, still reach new workers', async (t) => {
  const top = `${DOTENV}; process.env.V_SECRET ||= String(Math.random()); if (isPrimary) process.loadEnvFile('.env.master')`
  const files = { '.env': ['V_A=1\nV_SECRET=', 'V_A=2\nV_SECRET='], '.env.master': ['V_EARLY=1', 'V_EARLY=1'] }
  const { deploy, launch } = start(t, { top, files })
  const app = launch()
  const { V_SECRET } = await app.json('env')
  deploy(1)
  assert.deepEqual(await reloaded(app), { V_A: '2', V_SECRET, V_EARLY: '1', early: '1' })
})

for (const [name, { before = 'V_A=1', ...parts }] of Object.entries({
  'process.loadEnvFile in the master alone': { top: 'if (isPrimary) process.loadEnvFile()' },
  'a value that the app changes after loading it': { top: `${DOTENV}; process.env.V_A = '1'`, before: 'V_A=one' },
  "a default of the app's, for a name that .env gets later": { top: `${DOTENV}; process.env.V_A ??= '1'`, before: '' },
})) {
  test(`${name}: the values are passed on, and a reload after .env has changed says so`, async (t) => {
    const { deploy, launch } = start(t, { ...parts, files: { '.env': [before, 'V_A=2'] } })
    const app = launch()
    await app.json('env')
    assert.deepEqual(await reloaded(app), { V_A: '1' })
    deploy(1)
    assert.deepEqual(await reloaded(app, 2), { V_A: '1' })
    assert.match(await app.line('the new code serves, but .env has changed'), /value of V_A until a restart/)
    assert.equal(await app.stop(), 0)
    assert.equal(app.matching('thronged:').length, 1)
  })
}

test('a worker that cannot be watched is assumed to load .env, and its replacement gets the same values', async (t) => {
  const files = { '.env': ['V_A=1\nV_B=1', 'V_A=2\nV_B=1\nV_C=2', 'V_A=3\nV_C=3'] }
  const { deploy, launch } = start(t, { top: `${NO_PRELOAD}; ${DOTENV}; console.log('pid', process.pid)`, files })
  const app = launch()
  await app.json('env')
  deploy(1)
  assert.deepEqual(await reloaded(app), { V_A: '2', V_B: '1', V_C: '2' })
  await app.line('assuming that it loads .env')
  deploy(2)
  // The master, the first worker, and then its successor.
  process.kill(await app.json('pid', 3), 'SIGKILL')
  assert.deepEqual(await app.json('env', 3), { V_A: '2', V_B: '1', V_C: '2' })
  app.signal('SIGWINCH')
  assert.equal(await app.line(/^done/, 2), 'done')
  assert.deepEqual(await app.json('env', 4), { V_A: '3', V_C: '3' })
})

for (const [name, top] of Object.entries({
  'cannot be watched': NO_PRELOAD,
  'only read it': "require('dotenv').parse(require('node:fs').readFileSync('.env'))",
})) {
  test(`where the master alone loads .env and workers ${name}, none runs without its variables`, async (t) => {
    const files = { '.env': ['V_A=1', 'V_A=2'] }
    const { deploy, launch } = start(t, { top: `${top}; if (isPrimary) ${DOTENV}`, files })
    const app = launch()
    await app.json('env')
    deploy(1)
    assert.deepEqual(await reloaded(app), { V_A: '2' })
  })
}

/** Like @next/env, it reads its files, and sets nothing where it finds its own mark. */
const marking = (path) => `{
  const values = require('node:util').parseEnv(require('node:fs').readFileSync('${path}', 'utf8'))
  if (!process.env.LOADED) Object.assign(process.env, { ...values, ...process.env, LOADED: '1' })
}`

test('a loader that skips workers loses no variable, though its file shares a name with one that loads', async (t) => {
  const files = {
    '.env': ['V_A=1\nV_MOVED=1', 'V_A=2'],
    'config/live': ['V_A=0\nV_EARLY=1', 'V_A=0\nV_EARLY=2\nV_MOVED=1'],
  }
  // The master reads the first worker's report only after the deploy.
  const master = "setImmediate(() => { while (!require('node:fs').readFileSync('config/live').includes('V_MOVED')); })"
  const { deploy, launch } = start(t, { top: `${DOTENV}; ${marking('config/live')}`, master, files })
  const app = launch()
  await app.json('env')
  deploy(1)
  assert.deepEqual(await reloaded(app), { early: '1', V_A: '2', V_EARLY: '1', V_MOVED: '1' })
  assert.match(
    await app.line('the new code serves'),
    /config\/live has changed.* V_EARLY .*add 'config\/live' to reload/,
  )
})

test('an app that exits for lack of what its loader skipped is reloaded, unless a file has changed', async (t) => {
  const top = `${marking('.env')}; if (process.env.V_A !== '1') process.exit(1)`
  const { deploy, launch } = start(t, { top, files: { '.env': ['V_A=1', 'V_A=bad'] } })
  const app = launch()
  await app.json('env')
  deploy(1)
  app.signal('SIGWINCH')
  assert.match(await app.line(/^done/), /abandoned.*did not load \.env again, add '\.env' to reload\({ env }\)/)
  deploy(0)
  app.signal('SIGWINCH')
  assert.equal(await app.line(/^done/, 2), 'done')
  assert.deepEqual(await app.json('env', 2), { V_A: '1' })
})

test('a release that moves its loader into the master goes on, and names the variables that are gone', async (t) => {
  const { deploy, launch } = start(t, { top: DOTENV, files: { '.env': ['V_A=1\nV_B=1\nV_C=1', 'V_A=1\nV_B=1'] } })
  const app = launch()
  await app.json('env')
  deploy(1, { top: '', master: DOTENV })
  assert.deepEqual(await reloaded(app), {})
  assert.match(
    await app.line('the new code serves'),
    /do not load \.env before throng\(\), and start without V_A, V_B; .*restart/,
  )
})

test('a warning names another file that only the master loads, and advises env only where that helps', async (t) => {
  const master =
    "require('dotenv-expand').expand(require('dotenv').config({ path: ['.env.local', '.env'], quiet: true }))"
  const files = {
    '.env': ['V_HOST=one\nV_URL=db://$V_HOST', 'V_HOST=two\nV_URL=db://$V_HOST'],
    '.env.local': ['V_A=1', 'V_A=2'],
    '.env.example': ['V_A=1', 'V_A=3'],
  }
  const { deploy, launch } = start(t, { master, files, options: { env: '.env' } })
  const app = launch()
  await app.json('env')
  deploy(1)
  assert.deepEqual(await reloaded(app), { V_A: '1', V_HOST: 'two', V_URL: 'db://one' })
  const warning = await app.line('the new code serves')
  assert.match(
    warning,
    /\.env has changed, and workers keep the master's value of V_URL until a restart; \.env\.local has/,
  )
  assert.match(warning, /V_A until a restart; [^;]* add '\.env\.local' to reload\({ env }\)[^;]*$/)
})

test('a reload says which expanded values it cannot renew from a named .env, in workers that cannot be watched', async (t) => {
  const { top, files } = CASES['dotenv-expand']
  const { deploy, launch } = start(t, { top: `${NO_PRELOAD}; ${top}`, files, options: { env: '.env' } })
  const app = launch()
  await app.json('env')
  deploy(1)
  assert.deepEqual(await reloaded(app), { V_HOST: 'two', V_URL: 'db://one' })
  await app.line("workers keep the master's value of V_URL until")
})

test("the app's worker finds fs, its flags and its environment as they were", async (t) => {
  const main = ({ throng, say }) => {
    process.loadEnvFile()
    const worker = () => {
      const ours = Object.keys(process.env).filter((name) => /^THRONGED_(LIST|ERRORS|WITHHELD)/.test(name))
      say(
        'found',
        JSON.stringify([require('node:util').types.isProxy(require('node:fs').readFileSync), process.execArgv, ours]),
      )
    }
    throng({ count: 1, worker, plugins: [require('thronged/reload').reload()] })
  }
  const app = run(t, [process.execPath, 'index.js'], { dir: folder(t, { 'index.js': main, '.env': 'A=1' }) })
  assert.deepEqual(await app.json('found'), [false, [], []])
})
